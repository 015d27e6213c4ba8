"""A GP trained on an OPF: training, the choice of samples, the frozen predictor and the model file."""
