//! Records to a network's input and target, by the schema and the recipe alone.

mod target;

use veildraw_dp::Random;
use veildraw_kernel::{clamp, clamp_to_whole, opaque, pick, vectorised};
use veildraw_schema::{Element, Kind, Schema, Value};

pub(crate) use target::Target;
pub use target::{Prediction, Score};

use crate::layers::Shape;
use crate::math::kept;
use crate::recipe::{Augment, Channels, Form, within};
use crate::{Error, refuse};

/// Larger elements of a tensor saturate, and NaN counts as 0.
const LARGEST: f32 = 1e9;

#[derive(Clone, Debug)]
pub(crate) struct Encoder {
    pub(crate) schema: Schema,
    pub(crate) features: Vec<(usize, Feature)>,
    /// The column is absent from records that are only to be predicted.
    pub(crate) target: (Option<usize>, Target),
    /// The features as they are in a record, and after the crop.
    whole: Shape,
    pub(crate) shape: Shape,
    /// For each value of a tensor, what it is multiplied by and what is then added.
    scaling: [Vec<f32>; 2],
    channels_first: bool,
    augment: Augment,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Feature {
    Scalar(Scale),
    OneHot(usize),
    Tensor(Element, usize),
}

/// Maps public bounds to −1 and 1.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Scale {
    middle: f64,
    half: f64,
    per_half: f64,
}

/// How an image is cropped and flipped.
pub(crate) enum View {
    Central,
    /// The central crop, flipped.
    Mirrored,
    /// As the recipe's augmentation says.
    Random(Box<Random>),
}

impl Encoder {
    pub(crate) fn new(form: &Form, schema: &Schema) -> Result<Self, Error> {
        let find = |name: &String| {
            schema.find(name).ok_or_else(|| {
                let names =
                    schema.columns().iter().take(40).map(|column| format!("{:?}", column.name()));
                Error(format!(
                    "there is no column {name:?}; the columns are {}",
                    names.collect::<Vec<_>>().join(", ")
                ))
            })
        };
        let given = form
            .bounds
            .iter()
            .map(|(name, &ends)| Ok((find(name)?, ends)))
            .collect::<Result<Vec<_>, Error>>()?;
        let column = |at: usize| {
            (&schema.columns()[at], given.iter().find(|given| given.0 == at).map(|given| given.1))
        };
        let target = find(&form.target)?;
        let places: Vec<usize> = match &form.features {
            Some(names) => names.iter().map(find).collect::<Result<_, _>>()?,
            None => (0..schema.columns().len())
                .filter(|&at| at != target && !matches!(column(at).0.kind(), Kind::Text { .. }))
                .collect(),
        };
        if places.is_empty() || places.contains(&target) {
            return refuse(
                "features must name at least one column that is neither text nor the target",
            );
        }
        let features = places
            .iter()
            .map(|&at| Ok((at, Feature::new(column(at))?)))
            .collect::<Result<Vec<_>, Error>>()?;
        let target = (Some(target), Target::new(column(target), form)?);

        let channels_first = form.input.channels_first;
        let whole = match (&places[..], column(places[0]).0.kind()) {
            ([_], Kind::Tensor { shape, .. }) => match shape[..] {
                [height, width] => Shape { height, width, channels: 1 },
                [channels, height, width] if channels_first => Shape { height, width, channels },
                [height, width, channels] => Shape { height, width, channels },
                _ => Shape::flat(shape.iter().product()),
            },
            _ => Shape::flat(features.iter().map(|(_, feature)| feature.len()).sum()),
        };
        within("the count of inputs", whole.len() as f64, 1.0, (1 << 24) as f64)?;
        let augment = form.augment;
        let shape = cropped(whole, augment)?;
        let scaling = scaling(form, whole, &features)?;
        Ok(Self {
            schema: schema.clone(),
            features,
            target,
            whole,
            shape,
            scaling,
            channels_first,
            augment,
        })
    }

    /// The same encoding for records of another schema, whose columns have the same names and types.
    pub(crate) fn rebound(&self, schema: &Schema) -> Result<Self, Error> {
        let place = |at: usize| {
            let known = &self.schema.columns()[at];
            let alike = |&at: &usize| match (schema.columns()[at].kind(), known.kind()) {
                (Kind::Integer { .. }, Kind::Integer { .. })
                | (Kind::Float { .. }, Kind::Float { .. })
                | (Kind::Date { .. }, Kind::Date { .. }) => true,
                (found, wanted) => found == wanted,
            };
            schema.find(known.name()).filter(alike).ok_or_else(|| {
                Error(format!(
                    "the model needs a column {:?} of type {}; give the data that schema",
                    known.name(),
                    known.kind()
                ))
            })
        };
        let features = self
            .features
            .iter()
            .map(|&(at, feature)| Ok((place(at)?, feature)))
            .collect::<Result<_, Error>>()?;
        let target = (self.target.0.and_then(|at| place(at).ok()), self.target.1.clone());
        Ok(Self { schema: schema.clone(), features, target, ..self.clone() })
    }

    /// How many views of a record training can see, unless it crops them.
    pub(crate) fn views(&self) -> Option<usize> {
        (self.augment.pad == 0 && self.shape == self.whole)
            .then_some(1 + usize::from(self.augment.flip))
    }

    /// Writes a record's input.
    pub(crate) fn input(
        &self,
        record: &[u8],
        view: &mut View,
        out: &mut [f32],
        spare: &mut Vec<f32>,
    ) {
        let turned = self.channels_first && self.whole.is_image();
        if self.views() == Some(1) && !turned {
            return self.decode(record, out);
        }
        spare.resize(self.whole.len(), 0.0);
        self.decode(record, spare);
        let (whole, pad, channels) =
            (self.whole, usize::from(self.augment.pad), self.whole.channels);
        let slack =
            [whole.height + 2 * pad - self.shape.height, whole.width + 2 * pad - self.shape.width];
        let ([top, left], flip) = match view {
            View::Random(random) => (
                slack.map(
                    |slack| if slack > 0 { random.below(slack as u64 + 1) as usize } else { 0 },
                ),
                self.augment.flip && random.bits() & 1 == 1,
            ),
            fixed => (slack.map(|slack| slack / 2), matches!(fixed, View::Mirrored)),
        };
        let (pixel_step, channel_step) = if turned { (1, whole.pixels()) } else { (channels, 1) };
        for (y, row) in out.chunks_exact_mut(self.shape.width * channels).enumerate() {
            for (x, pixel) in row.chunks_exact_mut(channels).enumerate() {
                let x = if flip { self.shape.width - 1 - x } else { x };
                let (y, x) = ((y + top).wrapping_sub(pad), (x + left).wrapping_sub(pad));
                let inside = y < whole.height && x < whole.width;
                for (channel, value) in pixel.iter_mut().enumerate() {
                    *value = if inside {
                        spare[(y * whole.width + x) * pixel_step + channel * channel_step]
                    } else {
                        0.0
                    };
                }
            }
        }
    }

    /// A class's index or a scaled number, and NaN if the record has none.
    pub(crate) fn target(&self, record: &[u8], outputs: usize) -> f32 {
        let (x, present) =
            self.target.0.map_or((0.0, false), |column| number(&self.schema, column, record));
        match &self.target.1 {
            Target::Classes { first, .. } => {
                pick(present & (x >= *first) & (x - first < outputs as f64), x - first, f64::NAN)
                    as f32
            }
            Target::Number(scale) => pick(present, scale.apply(x), f64::NAN) as f32,
        }
    }

    fn decode(&self, record: &[u8], whole: &mut [f32]) {
        let mut done = 0;
        for &(column, feature) in &self.features {
            let place = done..done + feature.len();
            let out = &mut whole[place.clone()];
            match feature {
                Feature::Scalar(scale) => {
                    let (x, present) = number(&self.schema, column, record);
                    out[0] = pick(present, scale.apply(x), 0.0) as f32;
                }
                Feature::OneHot(_) => {
                    let (index, present) = number(&self.schema, column, record);
                    let hot = clamp_to_whole(pick(present, index, -1.0), -1, 1 << 32) as u64;
                    (0..).zip(out).for_each(|(at, out)| {
                        *out = f32::from_bits(
                            opaque(u64::from(at == hot).wrapping_neg()) as u32 & 1f32.to_bits(),
                        )
                    });
                }
                Feature::Tensor(element, _) => {
                    let (Value::Tensor(bytes), present) = self.schema.decode(column, record) else {
                        continue;
                    };
                    let [scale, shift] = self.scaling.each_ref().map(|each| &each[place.clone()]);
                    let keep = opaque(u64::from(present).wrapping_neg()) as u32;
                    vectorised!({
                        elements(element, bytes, out);
                        for ((x, scale), shift) in out.iter_mut().zip(scale).zip(shift) {
                            let tame = kept(*x, !x.is_nan()).clamp(-LARGEST, LARGEST);
                            *x = f32::from_bits((tame * scale + shift).to_bits() & keep);
                        }
                    });
                }
            }
            done = place.end;
        }
    }
}

impl Feature {
    fn new((column, given): (&veildraw_schema::Column, Option<(f64, f64)>)) -> Result<Self, Error> {
        let name = column.name();
        let declared = match column.kind() {
            Kind::Category { .. } | Kind::Tensor { .. } if given.is_some() => {
                return refuse(format!(
                    "{name:?} is not a number, so it takes no bounds; remove them"
                ));
            }
            Kind::Category { values } => return Ok(Self::OneHot(values.len())),
            Kind::Tensor { element, shape } => {
                return Ok(Self::Tensor(*element, shape.iter().product()));
            }
            Kind::Boolean => Some((0.0, 1.0)),
            Kind::Integer { bounds } => bounds.map(|(low, high)| (low as f64, high as f64)),
            Kind::Date { bounds } => bounds.map(|(low, high)| (low.into(), high.into())),
            Kind::Float { bounds } => *bounds,
            _ => {
                return refuse(format!(
                    "{name:?} is text, so it has no public encoding; make it a category in the schema, and seal again"
                ));
            }
        };
        match given.or(declared) {
            Some((low, high)) if -1e150 < low && low <= high && high < 1e150 => {
                let half = ((high - low) / 2.0).max(1e-150);
                Ok(Self::Scalar(Scale { middle: low.midpoint(high), half, per_half: half.recip() }))
            }
            Some(_) => refuse(format!(
                "the bounds of {name:?} are unusable; give [LOW, HIGH], both within ±1e150"
            )),
            None => refuse(format!(
                "{name:?} has no bounds to scale it by; add {name:?} = [LOW, HIGH] under [bounds] in the recipe, or leave it out of features"
            )),
        }
    }

    fn len(&self) -> usize {
        match *self {
            Self::Scalar(_) => 1,
            Self::OneHot(len) | Self::Tensor(_, len) => len,
        }
    }
}

impl Scale {
    fn apply(&self, x: f64) -> f64 {
        clamp((x - self.middle) * self.per_half, -1.0, 1.0)
    }
}

fn number(schema: &Schema, column: usize, record: &[u8]) -> (f64, bool) {
    let (value, present) = schema.decode(column, record);
    (value.as_number(), present)
}

#[inline(always)]
fn elements(element: Element, bytes: &[u8], out: &mut [f32]) {
    #[inline(always)]
    fn each<const N: usize>(bytes: &[u8], out: &mut [f32], read: impl Fn([u8; N]) -> f32) {
        for (out, bytes) in out.iter_mut().zip(bytes.as_chunks().0) {
            *out = read(*bytes);
        }
    }
    match element {
        Element::U8 => each(bytes, out, |[byte]| f32::from(byte) * (1.0 / 255.0)),
        Element::I8 => each(bytes, out, |bytes| i8::from_le_bytes(bytes).into()),
        Element::I16 => each(bytes, out, |bytes| i16::from_le_bytes(bytes).into()),
        Element::I32 => each(bytes, out, |bytes| i32::from_le_bytes(bytes) as f32),
        Element::F32 => each(bytes, out, f32::from_le_bytes),
        _ => each(bytes, out, |bytes| f64::from_le_bytes(bytes) as f32),
    }
}

fn cropped(whole: Shape, Augment { crop, pad, flip }: Augment) -> Result<Shape, Error> {
    if (crop.is_some() || pad > 0 || flip) && !whole.is_image() {
        return refuse(
            "[augment] needs an image: one tensor of two or three dimensions as the only feature",
        );
    }
    let side = whole.height.min(whole.width);
    within("augment.pad", pad.into(), 0.0, side as f64)?;
    let Some(crop) = crop.map(usize::from) else { return Ok(whole) };
    within("augment.crop", crop as f64, 1.0, (side + 2 * usize::from(pad)) as f64)?;
    Ok(Shape { height: crop, width: crop, ..whole })
}

fn scaling(
    form: &Form,
    whole: Shape,
    features: &[(usize, Feature)],
) -> Result<[Vec<f32>; 2], Error> {
    let has_tensor = features.iter().any(|(_, feature)| matches!(feature, Feature::Tensor(..)));
    let channels = |given: &Option<Channels>, name: &str, default: f32, least: f64| {
        let each = match given {
            None => vec![default],
            Some(_) if !has_tensor => {
                return refuse(format!(
                    "{name} applies to tensors, and no feature is one; remove it"
                ));
            }
            Some(Channels::All(all)) => vec![*all],
            Some(Channels::Each(each)) if each.len() == whole.channels => each.clone(),
            Some(_) => {
                return refuse(format!(
                    "{name} needs one number, or one for each of {} channels",
                    whole.channels
                ));
            }
        };
        each.iter().try_for_each(|&x| within(name, x.into(), least, 1e9).map(drop))?;
        Ok(each)
    };
    let means = channels(&form.input.mean, "input.mean", 0.0, -1e9)?;
    let deviations = channels(&form.input.deviation, "input.deviation", 1.0, 1e-9)?;
    let of = |each: &[f32], at: usize| {
        each[if form.input.channels_first { at / whole.pixels() } else { at } % each.len()]
    };
    let scales: Vec<_> = deviations.iter().map(|deviation| deviation.recip()).collect();
    let shifts = (0..means.len().max(deviations.len()))
        .map(|at| -means[at % means.len()] / deviations[at % deviations.len()]);
    Ok([scales, shifts.collect()].map(|each| (0..whole.len()).map(|at| of(&each, at)).collect()))
}
