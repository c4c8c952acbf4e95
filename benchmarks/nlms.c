/* NLMS with the NRVSS rule in plain C: one pass to filter and one to update. The peer of filter_speed.py. */
#include <math.h>

/* `reference` runs forwards and starts with `taps` zeros, so the weights are oldest sample first. */
void nlms_nrvss(const float *restrict primary, const float *restrict reference, float *restrict out,
                long samples, float *restrict weights, long taps, float alpha, float gamma)
{
    const float k = 1.0f / taps;
    float beta = 1.0f;
    double energy = 0.0;
    for (long n = 0; n < samples; n++) {
        const float *x = reference + n + 1;
        energy += x[taps - 1] * x[taps - 1] - x[-1] * x[-1];
        float estimate = 0.0f;
        for (long i = 0; i < taps; i++)
            estimate += weights[i] * x[i];
        const float error = out[n] = primary[n] - estimate;
        const float step = fminf(fmaxf(fabsf(beta), 0.02f), 1.0f);
        beta = alpha * beta + gamma * (k * (float)energy - 1.0f) * error * error;
        const float gain = step * error / ((float)energy + 1e-6f);
        for (long i = 0; i < taps; i++)
            weights[i] += gain * x[i];
    }
}
