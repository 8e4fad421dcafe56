"""How well a fit predicts, judged by labels that it did not see."""
