kind: denoising
