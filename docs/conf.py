import re

import epgcontrol

project = "epgcontrol"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "literal"
myst_heading_anchors = 2
myst_enable_extensions = ["dollarmath"]
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
napoleon_use_ivar = True
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings = False
CONTRACTS = (
    "expected_course",
    "expression",
    "floors_under",
    "once",
    "refuse_many",
    "unit_function",
)


def hide_constructors_of_results(app, what, name, item, options, signature, returns):
    internal = hasattr(item, "__dataclass_fields__") or name.endswith((".Response", ".Mechanism"))
    return ("", None) if what == "class" and internal else None


def hide_contracts(app, what, name, item, skip, options):
    """Methods that the package's modules call on each other are not for users."""
    is_internal = name in CONTRACTS or name.startswith(("printed_", "checked_"))
    return True if is_internal or name.endswith(("_of", "_at")) else None


def fill_reference(app, page, source):
    """Link each line of api.md to its docstring, and put those docstrings below the list."""

    def filled(lines):
        entries = [".. currentmodule:: epgcontrol"]
        for name in re.findall(r"^- `(\w+)`:", lines[0], re.MULTILINE):
            kind = "class" if isinstance(getattr(epgcontrol, name), type) else "function"
            entries.append(f".. auto{kind}:: {name}")
        linked = re.sub(r"^- `(\w+)`:", r"- {py:obj}`~epgcontrol.\1`:", lines[0], flags=re.M)
        return "\n".join([linked, "```{eval-rst}", *entries, "```", ""])

    if page == "api":
        source[0] = re.sub(r"(?:^- .*\n)+", filled, source[0], flags=re.MULTILINE)


def setup(app):
    app.connect("source-read", fill_reference)
    app.connect("autodoc-skip-member", hide_contracts)
    app.connect("autodoc-process-signature", hide_constructors_of_results)
