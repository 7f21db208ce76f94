"""A figure printed beside its target."""


def judge(what: str, figure: float, bound: float, *, least: bool = False) -> None:
    met = figure >= bound if least else figure <= bound
    target = f"at {'least' if least else 'most'} {bound:.3g}"
    print(f"  {what}: {figure:.3g}; target {target}: {'met' if met else 'MISSED'}")
