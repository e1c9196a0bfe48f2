# Dimers of STAT5A and STAT5B (Boehm and others, Journal of Proteome Research 13, 2014), with the data of the PEtab
# benchmark collection (Hass and others, 2019). It is stiff, and each rate's prior spans ten decades.
names: [A, B, AA, AB, BB, nAA, nAB, nBB]
parameters:
  decay: "log_uniform(1e-5, 1e5)"
  out_hetero: "log_uniform(1e-5, 1e5)"
  out_homo: "log_uniform(1e-5, 1e5)"
  in_hetero: "log_uniform(1e-5, 1e5)"
  in_homo: "log_uniform(1e-5, 1e5)"
  phos: "log_uniform(1e-5, 1e5)"
  s_pA: "log_uniform(0.1, 100)"
  s_pB: "log_uniform(0.1, 100)"
  s_rA: "log_uniform(0.1, 100)"
define:
  k: "1.25e-7 * exp(-decay * t) * phos"
  r: "1.4 / 0.45"    # the volume of the cytoplasm over that of the nucleus
  a: "0.107 * (A + 2 * AA) + AB"
  b: "0.893 * (B + 2 * BB) + AB"
process:
  reactions: {"2 A -> AA": "k * A^2", "A + B -> AB": "k * A * B", "2 B -> BB": "k * B^2"}
  drift:
    A: "(2 * out_homo * nAA + out_hetero * nAB) / r"
    B: "(2 * out_homo * nBB + out_hetero * nAB) / r"
    AA: "-in_homo * AA"
    AB: "-in_hetero * AB"
    BB: "-in_homo * BB"
    nAA: "r * in_homo * AA - out_homo * nAA"
    nAB: "r * in_hetero * AB - out_hetero * nAB"
    nBB: "r * in_homo * BB - out_homo * nBB"
start: {A: "0.693 * 207.6", B: "0.307 * 207.6"}
t_span: [0, 240]
data:
  file: boehm.csv
  time_column: time
  likelihood:
    pA: "normal(100 * (AB + 0.214 * AA) / a, s_pA)"
    pB: "normal(100 * (AB + 1.786 * BB) / b, s_pB)"
    rA: "normal(100 * a / (a + b), s_rA)"
show: [A, B, AB, nAB]
