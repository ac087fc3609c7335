"""The manual as a site: ./run sphinx-build -W docs build/manual"""

import petsc_overlap

project = "petsc-overlap"
author = copyright = "The petsc-overlap developers"
release = petsc_overlap.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx-mathjax-offline",  # copies MathJax into the site, which then needs no network
]
templates_path = ["_templates"]
html_theme = "furo"
html_title = f"{project} {release}"
html_show_sourcelink = html_copy_source = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # they would turn an option's two hyphens into a dash

add_module_names = False
default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings state the types
numpydoc_show_class_members = False

# The members that are public, beyond the attributes that a class's docstring lists.
PUBLIC_MEMBERS = {
    "Action": ["refresh", "value", "force", "allows", "physics", "force_error"],
    "DiracKernel": ["matrix", "derivative", "physics"],
    "Ensemble": ["array", "observable"],
    "HMC": ["run", "history"],
    **{name: ["evolve"] for name in ("Leapfrog", "Omelyan", "ForceGradient")},
    **{name: ["forward"] for name in ("Stout", "HEX")},
    "MappedLinks": ["pull_back"],
    "GaugeField": [
        *("links", "unsmeared", "edit", "copy", "remember", "fingerprint"),
        *("plaquette", "link_trace", "unitarity_defect"),
    ],
    "GaussianSmearing": ["apply"],
    "Lattice": ["coordinates", "create_spinor"],
    "OverlapPC": [
        *("build", "update", "precondition", "prepare_multimass", "release_memory"),
        *("rho", "lattice", "gauge", "bc", "kernel"),
    ],
    "OverlapSolver": ["solve", "solve_masses", "set_up", "rho"],
    "Propagator": ["array"],
}
autosummary_context = {"public_members": PUBLIC_MEMBERS}
