"""The ensemble for fields: a localised ensemble Kalman filter, and a smoother that regresses backward tile by tile."""
