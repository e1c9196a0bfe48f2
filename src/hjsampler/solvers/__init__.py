"""Time steppers, step control, exact linear transitions and forward simulation."""
