"""The potentials of the elements that the input gives as "average-atom", for one density and temperature."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from ase.data import atomic_numbers

from parmaze.atom.orbital_free import AverageAtom, TermsAt
from parmaze.atom.plasma import Core, core_of, softening_radii, solve_mixture
from parmaze.atom.shells import ShellCorrection, shell_corrections
from parmaze.atom.validity import ElectronDensities, validity_warnings
from parmaze.errors import InputError, RunError
from parmaze.functionals.catalogue import make_terms
from parmaze.functionals.kinetic import FunctionalInput
from parmaze.functionals.term_types import Term, is_nonlocal
from parmaze.input.settings import Settings
from parmaze.levels.given import NoPotentials, Potentials
from parmaze.levels.measurements import Measurements
from parmaze.setup.choose_functional import choose_vw_weight
from parmaze.solvers.correction import Correction
from parmaze.solvers.model import Model
from parmaze.units import ANGSTROM, EV

Cores = dict[str, Core]
HEAVIEST = 92
# A given softening radius must leave some of the sphere.
_LARGEST_RADIUS = 0.85


def check_average_atoms(settings: Settings, elements: Mapping[str, float], terms_at: TermsAt, vacuum: bool) -> None:
    """Raise an InputError if the average atom cannot describe this input."""
    if others := sorted(set(elements) - set(settings.average_atoms)):
        raise InputError(
            f'pseudopotentials.{others[0]} must be "average-atom" too, since the atoms of a mixture share its volume '
            "and one chemical potential"
        )
    if heavy := [name for name in elements if atomic_numbers[name] > HEAVIEST]:
        raise InputError(f'"average-atom" serves the elements up to uranium, and not {heavy[0]}')
    if not min(settings.electron_temperatures):
        raise InputError('"average-atom" needs hot electrons; give dynamics.temperature or functional.temperature')
    if is_nonlocal(terms_at(settings.electron_temperatures[0])):
        raise InputError(f'"average-atom" needs a semilocal functional, and {settings.kinetic[0]} is not; use "tfvw"')
    if vacuum:
        raise InputError('"average-atom" needs matter that fills its cell, and this structure has vacuum')


def terms_of_lone_atoms(settings: Settings) -> TermsAt:
    """The input's functional at any temperature, for average atoms that are solved outside a simulation."""
    keys = vars(settings.functional) | {"vw_weight": choose_vw_weight(settings, None)}

    def terms_at(temperature: float) -> list[Term]:
        return make_terms(settings.kinetic, settings.functional.xc, FunctionalInput(keys, temperature=temperature))

    return terms_at


def make_atoms(
    settings: Settings, counts: Mapping[str, float], volume: float, terms_at: TermsAt, temperature: float
) -> dict[str, tuple[AverageAtom, Core]]:
    cores = {}
    try:
        atoms = solve_mixture(counts, volume, terms_at, temperature)
        shells = dict.fromkeys(atoms, ShellCorrection(0.0, 0.0, 0.0))
        if settings.functional.shell_correction is not False:
            shells = shell_corrections(atoms, counts, terms_at, temperature)
        for name, automatic in softening_radii(atoms, counts, volume, temperature).items():
            atom, radius = atoms[name], settings.pseudopotentials[name].radius or automatic
            if radius > _LARGEST_RADIUS * atom.mesh.radius:
                raise InputError(
                    f"pseudopotentials.{name}.radius must be under "
                    f"{_LARGEST_RADIUS * atom.mesh.radius / ANGSTROM:.3g} Å, "
                    "to lie well inside the atom's sphere"
                )
            cores[name] = atom, core_of(atom, radius, terms_at, temperature, shells[name])
    except RunError as error:
        raise NoPotentials(
            f"there is no average atom of {'-'.join(counts)} at {temperature / EV:.3g} eV and this density: {error}. "
            'Try hotter or denser matter, or functional.kinetic = "tfvw"'
        ) from None
    return cores


def electron_densities(model: Model, measured: Measurements) -> ElectronDensities:
    """The electrons' densities in the cell that was measured, by its average atoms."""
    ionisations = {name: core.ionisation for name, core in measured.cores.items()}
    return ElectronDensities.of(model.counts, ionisations, measured.volume)


class AverageAtoms(Potentials):
    """The potentials of a plasma, which are made anew as its density and its temperature change."""

    follow_state = True

    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def made_for(self, model: Model, volume: float, temperature: float) -> Cores:
        atoms = make_atoms(self._settings, model.counts, volume, model.terms_at, temperature)
        return {name: core for name, (_, core) in atoms.items()}

    def applied(self, model: Model, cores: Cores, volume: float, temperature: float) -> Model:
        """The model with these potentials, and with the terms that make its energy an all-electron one."""

        def total(member: str) -> float:
            return sum(count * getattr(cores[name], member) for name, count in model.counts.items())

        terms = [Correction("core_energy", volume, total("energy"), 0.0, temperature, total("entropy"))]
        if total("shell_energy"):
            pressure = total("shell_work") / volume
            terms.append(
                Correction(
                    "shell_correction", volume, total("shell_energy"), pressure, temperature, total("shell_entropy")
                )
            )
        potentials = {name: core.pseudopotential(name) for name, core in cores.items()}
        mean = sum(count * atomic_numbers[name] for name, count in model.counts.items()) / volume
        extremes = (
            min(c.edge_density for c in cores.values()) / mean,
            max(c.peak_density for c in cores.values()) / mean,
        )
        options = replace(model.options, extremes=extremes, like_uniform_gas=False)
        return replace(model, options=options, pseudopotentials=potentials, corrections=tuple(terms), free_nyquist=True)

    def warnings(self, model: Model, measured: Measurements) -> Iterator[str]:
        temperatures = self._settings.electron_temperatures
        return validity_warnings(electron_densities(model, measured), min(temperatures), max(temperatures))


def potentials_of(settings: Settings, model: Model) -> Potentials:
    """How the input's potentials depend on the state. It raises an InputError if they cannot describe its matter."""
    if not settings.average_atoms:
        return Potentials()
    check_average_atoms(settings, model.counts, model.terms_at, model.vacuum)
    return AverageAtoms(settings)
