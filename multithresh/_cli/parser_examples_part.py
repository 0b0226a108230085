"""The examples at the end of each command's help."""

EXAMPLES = {
    "multithresh": """
        multithresh auto scans/ -o clean/                     pages or cells, with no options
        multithresh kohler photo.jpg -o out.png --classes 7
        multithresh try cells.tif -o sheet.png
        multithresh kohler --help

        Exit status: 0, or 1 if an input failed, or 2 for a wrong call.""",
    "auto": """
        multithresh auto page.png -o clean.png
        multithresh auto scans/ -o clean/ --recursive --bits 1 --format tif --skip-existing
        multithresh auto scan.pdf -o clean.pdf --bits 1
        multithresh auto p1.jpg p2.jpg -o book.pdf            one document of all the pages
        multithresh auto plate/ --smooth 1 --min-size 50 --per-object nuclei.csv
        multithresh auto cells.tif --measure                  print how much is white
        multithresh auto plate/ -o masks/ --csv chosen.csv    list each frame's side and scale
        multithresh auto cells.tif -o mask.tif --objects bright --scale 3""",
    "kohler": """
        multithresh kohler photo.jpg                          print the threshold
        multithresh kohler photo.jpg -o mask.png --plot why.png
        multithresh kohler photo.jpg -o out.png --classes 7   paint seven class means
        multithresh kohler stack.tif -o mask.tif --volume     one threshold for a z-stack
        multithresh kohler clip.mp4 -o out.mkv                frame by frame, lossless""",
    "otsu": """
        multithresh otsu cells.tif -o mask.png
        multithresh otsu ct.tif -o tissues.png --classes 4 --labels
        multithresh otsu plates/ --channel 1 --json > thresholds.jsonl""",
    "boundary": """
        multithresh boundary page.png -o clean.png
        multithresh boundary cells.tif -o mask.tif --objects bright""",
    "try": """
        multithresh try cells.tif                             print each global threshold
        multithresh try page.png -o sheet.png""",
    "learn": """
        multithresh learn cells.tif --truth cells_gt.png -o recipe.json --plot errors.png
        multithresh apply plate/ --recipe recipe.json -o masks/""",
    "apply": """
        multithresh apply plates/ --threshold 400 -o masks/
        multithresh apply ct.tif --threshold -500,300 -o tissues.png --labels
        multithresh apply stack.tif --volume --range -950,-500 --min-size 1000 --count
        multithresh li plate/ --min-size 50 --save-recipe nuclei.json
        multithresh apply plate/ --recipe nuclei.json -o masks/ --count""",
    "chow-kaneko": """
        multithresh chow-kaneko page.png -o clean.png --plot tiles.png
        multithresh chow-kaneko scans/ -o clean/ --grid 12,8
        multithresh chow-kaneko page.png -o clean.png --max-std-ratio none   trust more tiles""",
    "layers": """
        multithresh layers photo.png -o photo.npz             the fewest layers for 40 dB
        multithresh layers photo.png -o photo.npz --layers 5 --refine --plot layers.png""",
    "restore": """
        multithresh restore photo.npz -o back.png
        multithresh restore photo.npz -o coarse.png --layers 2""",
    "backends": """
        multithresh backends
        multithresh backends --check""",
    "compile": """
        multithresh compile auto otsu --dtype uint16""",
    "bench": """
        multithresh bench
        multithresh bench photo.jpg --backend numba --threads 1 --json""",
}
