"""Converting Unicode text to LaTeX that pdflatex accepts without extra packages."""

import re
import unicodedata


def _pairs(text: str) -> dict[str, str]:
    return {word[0]: word[1:] for word in text.split()}


_MATHS = _pairs(
    r"""α\alpha β\beta γ\gamma δ\delta ε\varepsilon ϵ\epsilon ζ\zeta η\eta θ\theta ϑ\vartheta ι\iota
    κ\kappa λ\lambda μ\mu ν\nu ξ\xi οo π\pi ϖ\varpi ρ\rho ϱ\varrho σ\sigma ς\varsigma τ\tau
    υ\upsilon φ\varphi ϕ\phi χ\chi ψ\psi ω\omega Γ\Gamma Δ\Delta Θ\Theta Λ\Lambda Ξ\Xi Π\Pi Σ\Sigma
    Υ\Upsilon Φ\Phi Ψ\Psi Ω\Omega ±\pm ∓\mp ×\times ÷\div ·\cdot ⋅\cdot −- ≤\leq ≥\geq ≠\neq
    ≈\approx ≡\equiv ∼\sim ≃\simeq ∝\propto ≪\ll ≫\gg ∞\infty √\surd ∑\sum ∏\prod ∫\int ∂\partial
    ∇\nabla ∆\Delta ∈\in ∉\notin ⊂\subset ∩\cap ∪\cup ∅\emptyset ∀\forall ∃\exists ¬\neg ∧\wedge
    ∨\vee →\rightarrow ←\leftarrow ↔\leftrightarrow ⇒\Rightarrow ↑\uparrow ↓\downarrow ⟨\langle
    ⟩\rangle ‖\| ⊥\perp ℓ\ell ℏ\hbar °{}^\circ ′{}' ∗\ast •\bullet ⁄/"""
) | {
    sign: rf"\mathrm{{{latin}}}"
    for sign, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)
}
_LETTERS = _pairs("ßss æae ÆAE œoe ŒOE øo ØO łl ŁL ıi §S ¶P †dag …dots £pounds €texteuro")
_ACCENTS = _pairs(
    "\u0300` \u0301' \u0302^ \u0303~ \u0304= \u0306u \u0307. \u0308\" \u030ar \u030bH \u030cv "
    "\u0323d \u0327c \u0331b"
)
_MATH_ACCENTS = _pairs("\u0302hat \u0303tilde \u0304bar \u0305bar \u0307dot \u0308ddot \u20d7vec")
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    **_pairs("–-- —--- ‘` ’' “`` ”'' ‐-"),
    **{sign: f"${command}$" for sign, command in _MATHS.items()},
    **{sign: f"\\{command}{{}}" for sign, command in _LETTERS.items()},
}


def _latex_sign(sign: str) -> str | None:
    """Return the LaTeX for one character, or None if it would need an extra package."""
    if sign in _LATEX or sign.isascii():
        return _LATEX.get(sign, sign)
    base, *marks = list(unicodedata.normalize("NFD", sign))
    if marks and base.isascii() and all(mark in _ACCENTS for mark in marks):
        text = rf"\{base}" if base in "ij" and marks[0] not in "\u0323\u0327\u0331" else base
        for mark in marks:
            text = rf"\{_ACCENTS[mark]}{{{text}}}"
        return text
    if marks and base in _MATHS and base.isalpha():
        return _LATEX[base]  # Greek without its stress mark
    # Superscripts, ligatures, and full-width or styled letters are reduced to plainer characters.
    plain = unicodedata.normalize("NFKC", sign)
    parts = [None] if plain == sign else [_latex_sign(part) for part in plain]
    if None in parts:
        return None
    text = "".join(filter(None, parts))
    script = {"<super>": "super", "<sub>": "sub"}.get(unicodedata.decomposition(sign).split()[0])
    return rf"\text{script}script{{{text}}}" if script else text


def escaped(text: str) -> str:
    """Convert any text to LaTeX source that pdflatex accepts without extra packages.

    Under pdflatex, a character that has no LaTeX command is shown as its code, such as [U+4E2D].
    """
    parts: list[str] = []
    for sign in unicodedata.normalize("NFC", text):
        if sign in _MATH_ACCENTS and parts and re.fullmatch(r"[A-Za-z]|\$[^$]+\$", parts[-1]):
            parts[-1] = rf"$\{_MATH_ACCENTS[sign]}{{{parts[-1].strip('$')}}}$"  # x̄, θ̂
        else:
            # XeTeX and LuaTeX, which define \Umathchar, can set any sign that their font has.
            either = rf"\ifdefined\Umathchar{{{sign}}}\else{{[U+{ord(sign):04X}]}}\fi{{}}"
            parts.append(_latex_sign(sign) or either)
    return "".join(parts)
