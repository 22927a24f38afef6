"""Draw finished numbers with Matplotlib. Nothing here simulates or analyses a system."""
