"""Scaled FISTA for extended light and stars together, with a search for stars between its rounds.

While the stars keep their places, their fluxes are one more level of atoms. They go through the same blur as all
other light, so they cost no product of their own, and have the PSF's wings and its changes over the field. Every
part reads a bounded neighbourhood, so the method is local.
"""

from collections.abc import Callable, Container
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from ..._base.method import Footprint
from ..._objectives.problem import Problem
from ..._operators.forward_model import effective_width
from ..._tiles import Field, Value, clip, flags_or_zero, full, maximum, square, where
from .atoms import Atoms
from .diffuse import diffuse_parts
from .pyramid import Levels, Pyramid
from .smoothness import Smoothness
from .solver import ScaledFista, ScaledFistaState, majorant, scales
from .stars.lifting import lifted
from .stars.search import FIRM, Search
from .stars.sliding import slid
from .stars.table import CELL, StarPlaces, Stars
from .weights import WeightedSquares

# In rounds. Light must sharpen before its peaks are judged, and stars must be in place before their misfit is.
_SMOOTH_FROM = 1
_FIRST_LIFT = 2
_REWEIGHTINGS = (2, 5)
# In a round, for each pixel of the PSF's effective width; wide ones sharpen slowly.
_STEPS_PER_WIDTH, _MOST_STEPS = 11 / 7, 200 / 7

_LEAST_FADE = 1e-3  # of a penalty, which must keep its sign
# Standard deviations by which the data must lie below the sky, for an atom there to be negative. The flaws of a
# real survey's sky often pass 5.
_NEGATIVE = 8.0
_STAR_SHARE = 8.0  # a star's v, in pixels of the finest level's, which gives the two like shares of a step
_STAR_SEED = 2.0  # standard deviations of flux besides


class Schedule(NamedTuple):
    """The rounds before which stars are made of peaks, and before which they slide. The default suits a picture."""

    rounds: int = 7
    lifts: Container[int] = (_FIRST_LIFT, 4)
    blend_lifts: Container[int] = ()  # those that make stars of blends too; a galaxy in a crowd is then lost
    slides: Container[int] = (3, 5)
    crowded_slides: Container[int] = (2, 3, 4, 5)  # among points, where one star's move changes many others


class Scene(NamedTuple):
    light: Field  # all that is extended
    stars: Stars


@dataclass(frozen=True, kw_only=True)
class SlidingFistaState(ScaledFistaState, tag="sliding-fista"):
    """Each tuple of levels ends in one for the sizes of the stars' fluxes."""

    places: StarPlaces
    negative: tuple[Value, ...]  # for each level of atoms, 1 where they are negative and not positive
    diffuse: Value  # 1 where extended light is expected: everywhere, unless the scene is of points
    smoothing: tuple[Field, ...] = ()  # the light at the last renewal, and the stiffness that it gave

    @property
    def fluxes(self) -> Levels:
        return self.x, *self.coarse

    @property
    def stars(self) -> Stars:
        return Stars(self.places, self.coarse[-1])

    def with_stars(self, stars: Stars) -> "SlidingFistaState":
        """They start at rest."""
        coarse, z = ((*levels[:-1], stars.sizes) for levels in (self.coarse, self.z))
        return replace(self, places=stars.places, coarse=coarse, z=z)


class SlidingFista(ScaledFista):
    """`signed` says whether light is negative wherever the data is, or nowhere; or if None, where it plainly is.

    In a scene of points, the atoms have the penalty `among_stars`, except where light proves to be diffuse.
    """

    footprint = Footprint(peak_arrays=20, state_arrays=11, align=CELL)
    interval = 9

    def __init__(
        self,
        problem: Problem[WeightedSquares],
        search: Search,
        smoothness: Smoothness,
        among_stars: Atoms | None,
        signed: bool | None,
        schedule: Schedule,
    ) -> None:
        super().__init__(problem)
        self.search, self.smoothness, self.signed = search, smoothness, signed
        self.among_stars, self.schedule = among_stars, schedule
        steps = min(_STEPS_PER_WIDTH * effective_width(problem.model.stamp), _MOST_STEPS)
        renewals = max(steps / self.interval, 1)  # in a round
        *self._starts, self.iterations = (
            self.interval * round(k * renewals) for k in range(schedule.rounds + 1)
        )

    def start(self) -> SlidingFistaState:
        state = super().start()
        stars, negative = Stars.none(state.x), self._negative(state)
        more: dict[str, Any] = {"coarse": (*state.coarse, stars.sizes), "z": (*state.z, stars.sizes)}
        diffuse = 0.0 if self.among_stars else 1.0
        return SlidingFistaState(
            **vars(state) | more, places=stars.places, negative=negative, diffuse=diffuse
        )

    def solution(self, state: SlidingFistaState) -> Scene:  # type: ignore[override]
        return Scene(self.atoms.pyramid.synthesise(state.fluxes[:-1]), state.stars)

    def image_of(self, scene: Scene) -> Field:
        """The model of the data."""
        return self.problem.model @ scene.stars.added_to(scene.light)

    def _negative(self, state: ScaledFistaState) -> tuple[Value, ...]:
        """The data gives each atom its sign. Atoms that were free to take either would ring."""
        if self.signed is False:
            return (0.0,) * len(state.norms)
        matched, depth = (
            self.atoms.adjoint(self.problem.loss.b * state.weight),
            0 if self.signed else _NEGATIVE,
        )
        levels = zip(matched, state.norms, self.atoms.noise_by_level, strict=True)
        below = [each < norm * (-depth * noise) for each, norm, noise in levels]
        return tuple(map(flags_or_zero, below))

    def _parts(self, state: ScaledFistaState) -> list[Callable[[Any], Any]]:
        turn = self._starts.index(state.steps) if state.steps in self._starts else None
        parts: list[Callable[[Any], Any]] = [] if state.step_sizes else [partial(replace, smoothing=())]
        if turn in _REWEIGHTINGS:
            parts += [self._unweighted, self._refitted_weight, self._normed]
        if turn == _FIRST_LIFT and self.among_stars:
            parts.append(lambda state: replace(state, diffuse=diffuse_parts(state.x, self.search)))
        if turn in self.schedule.lifts:
            parts.append(
                partial(self._lifted, blends=self.search.points and turn in self.schedule.blend_lifts)
            )
        if turn in (self.schedule.crowded_slides if self.among_stars else self.schedule.slides):
            parts.append(partial(self._slid, births=turn != _FIRST_LIFT))
        if not state.step_sizes:
            parts.append(self._renewed)
            if state.steps >= self._starts[_SMOOTH_FROM]:
                parts += [self._stiffened, self._shortened]
        return parts

    def _linearised(self, state: SlidingFistaState) -> tuple[Field, Field, Levels]:  # type: ignore[override]
        pyramid, A = self.atoms.pyramid, self.problem.model
        light, stars = pyramid.synthesise(state.z[:-1]), Stars(state.places, state.z[-1])
        y = A @ (stars.added_to(light) if self._has_stars(state) else light)
        pull = (y - self.problem.loss.b) * state.weight
        gradient = A.T @ pull
        at_stars = stars.values_of(gradient) if self._has_stars(state) else stars.sizes
        if state.smoothing:
            gradient = self.smoothness.added_gradient(gradient, light, *state.smoothing)
        return y, pull, (*pyramid.analyse(gradient), at_stars)

    def _has_stars(self, state: SlidingFistaState) -> bool:
        return state.steps >= self._starts[_FIRST_LIFT]

    def _refitted_weight(self, state: SlidingFistaState) -> SlidingFistaState:
        loss = self.problem.loss
        rule = loss.weight_among_stars if state.steps > self._starts[_FIRST_LIFT] else loss.noise_weight
        return replace(state, weight=rule(self.problem.model, self.image_of(self.solution(state))))

    def _lifted(self, state: SlidingFistaState, blends: bool) -> SlidingFistaState:
        """The light that stars replace is taken from the two finest levels, in proportion to what each has."""
        scene = self.solution(state)
        residual = self.problem.loss.b - self.image_of(scene)
        stars, replaced = lifted(
            self.search, scene.stars, scene.light, residual, state.weight, state.diffuse, blends
        )
        finest = Pyramid(scene.light.shape, min(len(self.atoms.pyramid) - 1, 1), self.problem.model.shape_out)
        fine = finest.synthesise(state.fluxes[: len(finest)])
        taken = finest.analyse(where(replaced * fine > 0, clip(replaced / fine, 0, 1), 0) * abs(fine))
        kept = [where(b > 0, 1 - a / b, 1) for a, b in zip(taken, finest.analyse(abs(fine)), strict=True)]
        x, *coarse = (*map(Field.__mul__, state.fluxes, kept), *state.fluxes[len(kept) :])
        z = (*map(Field.__mul__, state.z, kept), *state.z[len(kept) :])
        return replace(state, x=x, coarse=tuple(coarse), z=z).with_stars(stars)

    def _slid(self, state: SlidingFistaState, births: bool) -> SlidingFistaState:
        residual, significance = self.problem.loss.b - self.image_of(self.solution(state)), None
        if births:
            significance = (self.problem.model.T @ (residual * state.weight)) / (
                state.norms[0] * self.search.noise
            )
            significance = (
                maximum(significance, 0) + (significance - maximum(significance, 0)) * state.negative[0]
            )
        return state.with_stars(slid(self.search, state.stars, residual, state.weight, significance))

    def _renewed(self, state: SlidingFistaState) -> SlidingFistaState:  # type: ignore[override]
        """The step sizes that the data allows, and the penalties' gradients."""
        atoms, pyramid, fluxes, has_stars = (
            self.atoms,
            self.atoms.pyramid,
            state.fluxes[:-1],
            self._has_stars(state),
        )
        (pooled, v), stars, A = scales(fluxes, state.norms), state.stars, atoms.magnitudes
        scene, step_size, gradient = pyramid.synthesise(v), full(stars.sizes, 1), stars.sizes
        if has_stars:
            stars = replace(stars, places=replace(stars.places, sign=abs(stars.places.sign)))
            norm = maximum(stars.values_of(state.norms[0]), self.search.least_norm)
            own = _STAR_SHARE * abs(stars.values_of(v[0])) + _STAR_SEED / norm
            scene = replace(stars, sizes=own).added_to(scene)
        product = A.T @ (state.weight * (A @ scene))
        if has_stars:
            step_size = 1 / maximum(stars.values_of(product) / own, square(norm))
            precision, search = stars.places.precision, self.search
            gradient = (
                search.noise**2 * precision * maximum(search.threshold - stars.sizes * precision / FIRM, 0)
            )
        step_sizes = (1 / each for each in map(majorant, pyramid.analyse(product), v, state.norms))

        gradients = self._atoms_gradients(state, pooled)
        marked = (each * (1 - 2 * negative) for each, negative in zip(gradients, state.negative, strict=True))
        return replace(state, step_sizes=(*step_sizes, step_size), gradients=(*marked, gradient))

    def _atoms_gradients(self, state: SlidingFistaState, pooled: Levels) -> Levels:
        """In diffuse light the finest atoms' penalty never falls, or they would take the faint stars."""

        def of(atoms: Atoms, pooled: Levels) -> Levels:
            return atoms.gradients(
                self.problem.strength, state.norms, state.fluxes, pooled, self._has_stars(state)
            )

        usual = partial(of, self.atoms, (full(pooled[0], 0), *pooled[1:]))
        if not self.among_stars:
            return usual()
        sparse = of(self.among_stars, pooled)
        if not isinstance(state.diffuse, Field):
            return sparse
        levels = zip(sparse, usual(), self.atoms.pyramid.analyse(state.diffuse), strict=True)
        return tuple(a + (b - a) * share for a, b, share in levels)

    def _stiffened(self, state: SlidingFistaState) -> SlidingFistaState:
        """Where light is bright, the prior on its curvature takes the place of the atoms' penalty."""
        if not (isinstance(state.diffuse, Field) or state.diffuse):
            return state
        light = self.atoms.pyramid.synthesise(state.fluxes[:-1])
        share = self.smoothness.share(light) * state.diffuse
        finest, *fades = (maximum(1 - each, _LEAST_FADE) for each in self.atoms.pyramid.analyse(share))
        gradients = (*map(Field.__mul__, state.gradients, (square(finest), *fades)), state.gradients[-1])
        return replace(state, gradients=gradients, smoothing=(light, self.smoothness.stiffness(light, share)))

    def _shortened(self, state: SlidingFistaState) -> SlidingFistaState:
        """The step sizes that this prior allows too."""
        if not state.smoothing:
            return state
        majorants = self.smoothness.majorants(self.atoms.pyramid, *state.smoothing)
        sizes = (1 / (1 / size + each) for size, each in zip(state.step_sizes, majorants, strict=False))
        return replace(state, step_sizes=(*sizes, state.step_sizes[-1]))
