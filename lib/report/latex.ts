/** Turns users' text into LaTeX that prints it as written, under pdfLaTeX and with no package. */

/** The names of α to ω, in Unicode's order. */
const GREEK = ("alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi " +
  "rho varsigma sigma tau upsilon varphi chi psi omega").split(" ");

/** Capitals that look like Latin ones have no command of their own. */
const GREEK_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P P Sigma T Upsilon " +
  "Phi X Psi Omega";

function greekFrom(first: string, names: string[]): [string, string][] {
  return names.map((name, i) => [
    String.fromCharCode(first.charCodeAt(0) + i),
    name.length === 1 ? name : `$\\${name}$`,
  ]);
}

const REPLACEMENTS = new Map([
  ...greekFrom("α", GREEK),
  ...greekFrom("Α", GREEK_CAPITALS.split(" ")),
  ...[..."&%$#_{}"].map((sign): [string, string] => [sign, `\\${sign}`]),
  ...Object.entries({
    "\\": "\\textbackslash{}",
    "~": "\\textasciitilde{}",
    "^": "\\textasciicircum{}",
    "<": "\\textless{}",
    ">": "\\textgreater{}",
    "|": "\\textbar{}",
    "`": "\\textasciigrave{}",
    // Only the typewriter font has a straight quotation mark in LaTeX's default encoding.
    '"': "\\texttt{\\char34}",
    "±": "$\\pm$",
    "−": "$-$",
    "≤": "$\\leq$",
    "≥": "$\\geq$",
    "≈": "$\\approx$",
    "∞": "$\\infty$",
    "–": "--",
    // `clip` puts this in the place of a control character.
    "\ufffd": "?",
    // At the start of a table's row, these would be read as part of the \\ before it.
    "[": "{[}",
    "*": "{*}",
  }),
]);

/** Other scripts, such as Chinese, are left as they are, for a document that has a font for them. */
export function escapeLatex(text: string): string {
  const signs = [...text.normalize()];
  return signs.map((sign, i) => {
    // TeX would join a pair of these into a dash or a quotation mark.
    if ("-',".includes(sign) && signs[i + 1] === sign) return `${sign}{}`;
    return REPLACEMENTS.get(sign) ?? sign;
  }).join("");
}
