"""Stage 4: draws, the screen and the union turn a Mixture into a ScreenedUnion."""
