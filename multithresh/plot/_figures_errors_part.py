"""Where a mask differs from the true one."""

from collections.abc import Sequence

import numpy as np

from .._base.messages_text_part import visible
from .._recipes.example import Example
from .._recipes.recipe import Recipe
from ._panels import Figure, show, thinned, titled

# Of the ground, an object that was missed, a false one, one that was found, and what is not known.
_COLOURS = np.array([[0, 0, 0], [86, 180, 233], [213, 94, 0], [255] * 3, [99] * 3], np.uint8)
_KEY = "white is right, blue was missed, orange is false, and grey has no truth"
MOST_EXAMPLES = 40


def errors(examples: Sequence[Example], recipe: Recipe, title: str) -> Figure:
    """Draw each example's channel beside the recipe's errors on it."""
    examples = examples[:MOST_EXAMPLES]
    figure = titled(f"{title}\n{_KEY}", (10, 1 + 4 * len(examples)))
    rows = figure.subplots(len(examples), 2, squeeze=False)
    for (left, right), one in zip(rows, examples, strict=True):
        show(left, one.grey(recipe.channel, 0).frames.caller.image, "")
        left.set_title(visible(one.name), fontsize="medium", parse_math=False)
        kinds = np.where(one.scored, one.truth + 2 * one.objects(recipe), 4)
        right.imshow(_COLOURS[np.atleast_2d(thinned(kinds))])
        right.set(title=f"Dice {one.dice(recipe):.3f}", xticks=[], yticks=[])
    return figure
