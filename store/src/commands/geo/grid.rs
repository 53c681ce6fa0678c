//! Places on the globe, the grid that turns them into scores, and the areas that searches cover.
//!
//! The constants and the order of arithmetic are part of the format: scores travel to and from
//! Redis, and clients compare the distances.

use std::ops::Range;

const EARTH_RADIUS: f64 = 6_372_797.560_856;
const HALF_EQUATOR: f64 = 20_037_726.37;
const MAX_LONGITUDE: f64 = 180.0;
/// Where the Web Mercator projection ends.
const MAX_LATITUDE: f64 = 85.051_128_78;
/// A score has this many bits of each coordinate.
const FINEST: u32 = 26;

/// A place, in degrees.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Point {
    pub(super) longitude: f64,
    pub(super) latitude: f64,
}

impl Point {
    pub(super) fn is_on_grid(self) -> bool {
        self.longitude.abs() <= MAX_LONGITUDE && self.latitude.abs() <= MAX_LATITUDE
    }

    pub(super) fn score(self) -> u64 {
        Cell::around(self, FINEST).bits()
    }

    /// The middle of the cell that a score names.
    pub(super) fn of_score(score: f64) -> Self {
        let bits = score as u64;
        let cell = Cell { column: gather(bits >> 1), row: gather(bits), level: FINEST };
        let middle = |span: Range<f64>, max: f64| ((span.start + span.end) / 2.0).clamp(-max, max);
        Self {
            longitude: middle(cell.longitudes(), MAX_LONGITUDE),
            latitude: middle(cell.latitudes(), MAX_LATITUDE),
        }
    }

    /// The standard geohash, whose grid reaches the poles. A score has no bits for its last letter.
    pub(super) fn geohash(self) -> [u8; 11] {
        const LETTERS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let row = stripe_of(self.latitude, 90.0, FINEST);
        let bits = Cell { row, ..Cell::around(self, FINEST) }.bits();
        std::array::from_fn(|at| match at {
            ..10 => LETTERS[(bits >> (47 - 5 * at)) as usize % 32],
            _ => b'0',
        })
    }

    /// In metres along a great circle, by the haversine formula.
    pub(super) fn distance(self, other: Self) -> f64 {
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return EARTH_RADIUS * (to - from).abs();
        }
        let along = ((to - from) / 2.0).sin();
        let haversine = along * along + from.cos() * to.cos() * across * across;
        2.0 * EARTH_RADIUS * haversine.min(1.0).sqrt().asin()
    }
}

/// Which of `2^level` equal stripes from `-max` to `max` holds a coordinate.
fn stripe_of(degrees: f64, max: f64, level: u32) -> u32 {
    ((degrees + max) / (2.0 * max) * f64::from(1u32 << level)) as u32
}

fn span_of(stripe: u32, max: f64, level: u32) -> Range<f64> {
    let edge = |stripe: f64| -max + stripe / f64::from(1u32 << level) * (2.0 * max);
    edge(stripe.into())..edge(f64::from(stripe) + 1.0)
}

/// Runs of 1, 2, 4 ... 32 set bits, with as many clear bits between them.
const RUNS: [u64; 6] =
    [u64::MAX / 3, u64::MAX / 5, u64::MAX / 17, u64::MAX / 257, u64::MAX / 65_537, u32::MAX as u64];

/// Moves each bit to twice its position.
fn spread(bits: u32) -> u64 {
    (0..5).rev().fold(bits.into(), |bits: u64, run| (bits | bits << (1 << run)) & RUNS[run])
}

/// Undoes [`spread`], and ignores the odd bits.
fn gather(bits: u64) -> u32 {
    (0..5).fold(bits & RUNS[0], |bits, run| (bits | bits >> (1 << run)) & RUNS[run + 1]) as u32
}

/// One of the `4^level` cells of a grid. Its places have consecutive scores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Cell {
    column: u32,
    row: u32,
    level: u32,
}

impl Cell {
    fn around(point: Point, level: u32) -> Self {
        let column = stripe_of(point.longitude, MAX_LONGITUDE, level);
        Self { column, row: stripe_of(point.latitude, MAX_LATITUDE, level), level }
    }

    fn bits(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }

    fn scores(self) -> Range<f64> {
        let score = |bits: u64| (bits << (2 * (FINEST - self.level))) as f64;
        score(self.bits())..score(self.bits() + 1)
    }

    fn longitudes(self) -> Range<f64> {
        span_of(self.column, MAX_LONGITUDE, self.level)
    }

    fn latitudes(self) -> Range<f64> {
        span_of(self.row, MAX_LATITUDE, self.level)
    }

    /// A neighbour. The grid wraps around at its edges.
    fn moved(self, east: i32, north: i32) -> Self {
        let step = |stripe: u32, by| match by {
            0 => stripe,
            _ => stripe.wrapping_add_signed(by) % (1 << self.level),
        };
        Self { column: step(self.column, east), row: step(self.row, north), ..self }
    }
}

/// The outline of a search, in metres.
#[derive(Clone, Copy, Debug)]
pub(super) enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

/// A shape around a place.
#[derive(Clone, Copy, Debug)]
pub(super) struct Area {
    pub(super) centre: Point,
    pub(super) shape: Shape,
}

impl Area {
    /// How far a point is from the centre, if it is inside.
    pub(super) fn distance_to(self, point: Point) -> Option<f64> {
        let distance = self.centre.distance(point);
        let inside = match self.shape {
            Shape::Circle { radius } => distance <= radius,
            Shape::Box { width, height } => {
                let corner = Point { longitude: self.centre.longitude, ..point };
                corner.distance(self.centre) <= height / 2.0
                    && point.distance(corner) <= width / 2.0
            }
        };
        inside.then_some(distance)
    }

    /// The ranges of scores to search: the centre's cell, and those of its neighbours that the
    /// area reaches into. Their order shows in unsorted replies, so it is the same as in Redis.
    pub(super) fn scores(self) -> impl Iterator<Item = Range<f64>> {
        const EAST_AND_NORTH: [(i32, i32); 9] =
            [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];
        let (longitudes, latitudes) = self.bounds();
        let mut home = Cell::around(self.centre, self.level());
        let overflows = home.moved(-1, 0).longitudes().start > longitudes.start
            || home.moved(1, 0).longitudes().end < longitudes.end
            || home.moved(0, -1).latitudes().start > latitudes.start
            || home.moved(0, 1).latitudes().end < latitudes.end;
        if overflows && home.level > 1 {
            home = Cell::around(self.centre, home.level - 1);
        }
        let stops_short = |direction, area: &Range<f64>, cell: Range<f64>| match direction {
            -1 => cell.start < area.start,
            1 => cell.end > area.end,
            _ => false,
        };
        let mut cells = Vec::new();
        for (east, north) in EAST_AND_NORTH {
            let needless = stops_short(east, &longitudes, home.longitudes())
                || stops_short(north, &latitudes, home.latitudes());
            let cell = home.moved(east, north);
            if (home.level == 1 || !needless) && !cells.contains(&cell) {
                cells.push(cell);
            }
        }
        cells.into_iter().map(Cell::scores)
    }

    /// How far the area reaches to the east and to the north, and in any direction.
    fn reach(self) -> (f64, f64, f64) {
        match self.shape {
            Shape::Circle { radius } => (radius, radius, radius),
            Shape::Box { width, height } => (width / 2.0, height / 2.0, width.hypot(height) / 2.0),
        }
    }

    /// The level whose cells are about as large as the area. They get narrow near the poles.
    fn level(self) -> u32 {
        let halvings = (HALF_EQUATOR / self.reach().2).log2().ceil().max(0.0);
        let polar = [66.0, 80.0].iter().filter(|&&from| self.centre.latitude.abs() > from).count();
        (halvings - 1.0 - polar as f64).clamp(1.0, FINEST.into()) as u32
    }

    /// The longitudes and latitudes of a box around the area, as wide as at its polar edge.
    fn bounds(self) -> (Range<f64>, Range<f64>) {
        let (Point { longitude, latitude }, (east, north, _)) = (self.centre, self.reach());
        let rise = (north / EARTH_RADIUS).to_degrees();
        let run = (east / EARTH_RADIUS / (latitude.abs() + rise).to_radians().cos()).to_degrees();
        // An area that takes in a pole has every longitude.
        let run = if latitude.abs() + rise < 90.0 { run } else { 2.0 * MAX_LONGITUDE };
        (longitude - run..longitude + run, latitude - rise..latitude + rise)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ranges_of_a_search_hold_every_point_inside_it_once() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut around = |middle: f64, spread: f64| middle + (random.f64() * 2.0 - 1.0) * spread;
        let mut found = 0;
        for round in 0..2_000 {
            let centre = Point { longitude: around(0.0, 180.0), latitude: around(0.0, 70.0) };
            let size = 10f64.powf(around(3.5, 2.5));
            let shape = match round % 2 {
                0 => Shape::Circle { radius: size },
                _ => Shape::Box { width: 2.0 * size, height: size },
            };
            let (area, degrees) = (Area { centre, shape }, size / 60_000.0);
            for _ in 0..20 {
                let longitude = (around(centre.longitude, degrees) + 540.0) % 360.0 - 180.0;
                let point = Point { longitude, latitude: around(centre.latitude, degrees) };
                let score = point.score() as f64;
                if point.is_on_grid() && area.distance_to(Point::of_score(score)).is_some() {
                    let holders = area.scores().filter(|scores| scores.contains(&score));
                    assert_eq!(holders.count(), 1, "{point:?} in {area:?}");
                    found += 1;
                }
            }
        }
        assert!(found > 5_000);
    }
}
