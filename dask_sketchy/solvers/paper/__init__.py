"""SketchyCoreSVD as the paper states it, and the algorithms that the paper compares it with."""
