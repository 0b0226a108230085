"""Microscopes' own formats: LIF through liffile, and others through BioIO's plugins."""
