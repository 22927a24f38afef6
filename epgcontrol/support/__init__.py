"""What every layer uses, and that knows of no model: argument checks, labels, errors, printing."""
