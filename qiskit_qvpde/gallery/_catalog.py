"""Every case's recipe by name, the paper's four first."""

from . import _equations, _huge, _options, _paper, _steady

RECIPES = {
    recipe.name: recipe
    for recipe in (
        *_paper.RECIPES,
        *_equations.RECIPES,
        *_options.RECIPES,
        *_huge.RECIPES,
        *_steady.RECIPES,
    )
}
