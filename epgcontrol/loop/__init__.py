"""The feedback loop: its blocks, closing it, finding its parts and its V, and exporting it."""
