"""Tables 1 to 5 and the convergence figures of Hu, Fu and Marcus (2008), beside ours."""

from experiments.runs import command_line
from experiments.smras import buffers, functions, inventory

_PARTS = {"functions": functions, "inventory": inventory, "buffers": buffers}

if __name__ == "__main__":
    options = command_line(__doc__, list(_PARTS))
    for part in options.parts:
        _PARTS[part].report(options.quick, options.plots)
