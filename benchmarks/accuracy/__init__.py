"""How well models train under each rule."""
