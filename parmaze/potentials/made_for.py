"""Which kind of exchange and correlation a potential's file says that it was made for."""

import re

# ABINIT's own codes. Negative ones are libxc's numbers, of which the GGAs' mostly lie above 100.
_ABINIT = dict.fromkeys(range(1, 10), "lda") | dict.fromkeys(range(11, 18), "gga")
_GGA = {"gga", "pbe", "pbesol", "pbx", "pbc", "psx", "revpbe", "rpbe", "pw91", "ggx", "blyp", "b88", "wc", "am05"}
_LDA = {"lda", "pz", "vwn", "nogx"}


def _from_words(text: str) -> str | None:
    if parts := re.search(r"(?i)\bXC-\d+[IL]-\d+[IL]-(\d+)[IL]-(\d+)[IL]", text):  # Quantum ESPRESSO's notation.
        return "gga" if int(parts[1]) or int(parts[2]) else "lda"
    words = set(re.findall(r"[a-z][a-z0-9]*", text.lower()))
    return "gga" if words & _GGA else "lda" if words & _LDA else None


def made_for(text: str, name: str) -> str | None:
    """ "lda", "gga" or None, from a file's text and name.

    A field of the header decides if there is one, otherwise the file's name, and otherwise its comment. The comment
    comes last, since that of BLPS's LDA lithium mentions a GGA.
    """
    if field := re.search(r"""(?im)\bfunctional\s*=\s*["']([^"']*)|^(.*)Exchange-Correlation functional""", text):
        return _from_words(field[1] or field[2] or "") or _from_words(name)
    if code := re.search(r"(?m)^[ \t]*[68][ \t,]+(-?\d+)(?:[ \t,]+\d+){3}\b", text[:3000]):
        number = int(code[1])
        return _ABINIT.get(number) if number >= 0 else "gga" if max(divmod(-number, 1000)) > 100 else "lda"
    comment = re.split(r"(?i)END[ \t]+COMMENT", text[:20000])
    return _from_words(name) or (_from_words(comment[0]) if comment[1:] else None)
