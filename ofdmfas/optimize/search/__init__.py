"""What the schemes search layouts with."""
