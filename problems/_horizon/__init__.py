"""Problems over a finite horizon: model predictive control and dynamic games."""
