"""Stage 2: folds, learners and ratios turn a Study into a Library."""
