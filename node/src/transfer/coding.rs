//! Reed-Solomon coding of stripes.
//!
//! The code is systematic, and a parity fragment does not depend on how many others there are, so
//! a part can gain parity later without being rewritten.

use bytes::Bytes;
use reed_solomon_erasure::{Field, ReedSolomon, galois_8};
use strew_protocol::{Error, Fragments, Result};

/// Which loop multiplies the bytes. Both give the same fragments.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kernel {
    /// Vector instructions.
    Simd,
    /// Table look-ups, for any processor.
    Scalar,
}

impl Kernel {
    /// The fastest one that this processor can run.
    pub fn detect() -> Self {
        // The library's vector code is compiled for Haswell, and would crash an older x86.
        #[cfg(target_arch = "x86_64")]
        let usable = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("fma");
        #[cfg(not(target_arch = "x86_64"))]
        let usable = cfg!(target_arch = "aarch64");
        if usable { Self::Simd } else { Self::Scalar }
    }
}

/// Turns stripes into fragments, and back.
pub struct Coder {
    need: usize,
    total: usize,
    /// `None` if there is no parity.
    matrix: Option<Matrix>,
}

/// The Reed-Solomon implementation that does the arithmetic.
enum Matrix {
    Simd(ReedSolomon<galois_8::Field>),
    Scalar(ReedSolomon<Tables>),
}

impl Coder {
    /// A coder for stripes that `need` fragments rebuild, wide enough for each of `fragments`.
    pub fn new(need: u8, fragments: impl IntoIterator<Item = Fragments>, kernel: Kernel) -> Self {
        let need = usize::from(need.max(1));
        let total = fragments.into_iter().map(|held| held.indexes().end).fold(need, usize::max);
        let matrix = match kernel {
            _ if total == need => None,
            Kernel::Simd => ReedSolomon::new(need, total - need).ok().map(Matrix::Simd),
            Kernel::Scalar => ReedSolomon::new(need, total - need).ok().map(Matrix::Scalar),
        };
        Self { need, total, matrix }
    }

    /// Every fragment of a stripe. The data fragments share the stripe's memory.
    pub fn encode(&self, stripe: Bytes) -> Result<Vec<Bytes>> {
        let size = stripe.len().div_ceil(self.need);
        let padding = size * self.need - stripe.len();
        let stripe =
            if padding == 0 { stripe } else { [&stripe, &vec![0; padding][..]].concat().into() };
        let mut fragments: Vec<Bytes> =
            (0..self.need).map(|at| stripe.slice(at * size..(at + 1) * size)).collect();
        let mut parity = vec![vec![0; size]; self.total - self.need];
        match &self.matrix {
            Some(Matrix::Simd(code)) if size > 0 => code.encode_sep(&fragments, &mut parity),
            Some(Matrix::Scalar(code)) if size > 0 => code.encode_sep(&fragments, &mut parity),
            _ => Ok(()),
        }
        .map_err(Error::other_from)?;
        fragments.extend(parity.into_iter().map(Bytes::from));
        Ok(fragments)
    }

    /// A stripe of `stripe_bytes`, in pieces, from enough of its slices.
    pub fn decode(&self, stripe_bytes: usize, slices: &[(Fragments, Bytes)]) -> Result<Vec<Bytes>> {
        let size = stripe_bytes.div_ceil(self.need);
        if size == 0 {
            return Ok(Vec::new());
        }
        let mut fragments: Vec<Option<Bytes>> = vec![None; self.total];
        for (held, slice) in
            slices.iter().filter(|(held, slice)| slice.len() == size * held.indexes().len())
        {
            for (slot, at) in
                fragments.iter_mut().skip(held.indexes().start).zip(0..held.indexes().len())
            {
                *slot = Some(slice.slice(at * size..(at + 1) * size));
            }
        }
        if fragments[..self.need].iter().any(Option::is_none) {
            let mut owned: Vec<Option<Vec<u8>>> =
                fragments.into_iter().map(|fragment| fragment.map(Vec::from)).collect();
            match &self.matrix {
                Some(Matrix::Simd(code)) => code.reconstruct_data(&mut owned),
                Some(Matrix::Scalar(code)) => code.reconstruct_data(&mut owned),
                None => Err(reed_solomon_erasure::Error::TooFewShardsPresent),
            }
            .map_err(Error::other_from)?;
            fragments = owned.into_iter().map(|fragment| fragment.map(Bytes::from)).collect();
        }
        let data =
            fragments.into_iter().take(self.need).flatten().zip((0..stripe_bytes).step_by(size));
        Ok(data.map(|(fragment, start)| fragment.slice(..size.min(stripe_bytes - start))).collect())
    }
}

/// One group's slice of an encoded stripe.
pub fn slice_of(fragments: &[Bytes], held: Fragments) -> Bytes {
    match fragments.get(held.indexes()).unwrap_or_default() {
        [only] => only.clone(),
        several => several.concat().into(),
    }
}

/// The library's field, without its vector code.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct Tables;

impl Field for Tables {
    const ORDER: usize = 256;
    type Elem = u8;

    fn add(a: u8, b: u8) -> u8 {
        a ^ b
    }

    fn mul(a: u8, b: u8) -> u8 {
        galois_8::mul(a, b)
    }

    fn div(a: u8, b: u8) -> u8 {
        galois_8::div(a, b)
    }

    fn exp(a: u8, n: usize) -> u8 {
        galois_8::exp(a, n)
    }

    fn zero() -> u8 {
        0
    }

    fn one() -> u8 {
        1
    }

    fn nth_internal(n: usize) -> u8 {
        n as u8
    }

    fn mul_slice(factor: u8, input: &[u8], output: &mut [u8]) {
        let products = &galois_8::MUL_TABLE[usize::from(factor)];
        output.iter_mut().zip(input).for_each(|(out, &byte)| *out = products[usize::from(byte)]);
    }

    fn mul_slice_add(factor: u8, input: &[u8], output: &mut [u8]) {
        let products = &galois_8::MUL_TABLE[usize::from(factor)];
        output.iter_mut().zip(input).for_each(|(out, &byte)| *out ^= products[usize::from(byte)]);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::subsequence;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn single(index: u8) -> Fragments {
        Fragments::new(index, 1).unwrap()
    }

    fn code_and_survivors() -> impl Strategy<Value = (u8, u8, Vec<u8>)> {
        (1..8_u8, 0..5_u8).prop_flat_map(|(need, parity)| {
            (
                Just(need),
                Just(need + parity),
                subsequence((0..need + parity).collect::<Vec<_>>(), usize::from(need)),
            )
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), ..Default::default() })]

        #[test]
        fn any_k_fragments_rebuild_the_stripe_on_either_kernel(
            (need, total, survivors) in code_and_survivors(),
            stripe in prop::collection::vec(any::<u8>(), 0..700),
        ) {
            let fragments = Coder::new(need, [single(total - 1)], Kernel::detect()).encode(stripe.clone().into()).unwrap();
            let slices: Vec<_> = survivors.iter().map(|&at| (single(at), slice_of(&fragments, single(at)))).collect();
            // A wider decoder stands for a part that has gained parity since.
            let decoder = Coder::new(need, [single(total + 2)], Kernel::Scalar);
            prop_assert_eq!(decoder.decode(stripe.len(), &slices).unwrap().concat(), stripe);
        }
    }

    #[test]
    fn parity_bytes_never_change() {
        for kernel in [Kernel::detect(), Kernel::Scalar] {
            let fragments =
                Coder::new(4, [single(5)], kernel).encode(Bytes::from_static(b"strewn")).unwrap();
            assert_eq!(fragments[4..].concat(), [149, 226, 189, 236]);
        }
    }
}
