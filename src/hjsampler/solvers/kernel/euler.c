/* The step of `schemes.diffusion.Euler`, with every formula taken at its start. */

static void step(Block *restrict b, Interval *in, double from, double to) {
    const real h = to - from;
    DRIFT_AT(b->slope, b->y, from);
    if (NOISY) {
        if (!STEERED) draw_normals(b->normal, &b->streams);
        AT(noise, b->sigma, b->y, from);
        add_noise(b->y, b->sigma, b->normal, sqrt(in->own[0] * (to - from)));
    }
    ALL(DIM) b->y[i][k] = confined(b->y[i][k] + h * b->slope[i][k], i, in->c);
}
