"""The error that a link must show, in closed form and cause by cause. It never sees a sample."""
