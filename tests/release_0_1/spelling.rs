//! Macros that turn a declaration into the code that a user of it could have written.

/// Builds the struct from a literal, which fails if a field is added, removed or of another type.
macro_rules! open_struct {
    ($($path:ident)::+ $(<$($generic:tt),+>)? { $($field:tt: $type:ty,)* }) => {
        const _: () = {
            fn build$(<$($generic),+>)?() -> $($path)::+ $(<$($generic),+>)? {
                $($path)::+ { $($field: $crate::spelling::any::<$type>(),)* }
            }
        };
    };
}

/// Builds each variant of an enum that may gain more.
macro_rules! variants {
    ($($path:ident)::+ $(<$($generic:tt),+>)? {
        $($variant:ident $(($($item:ty),* $(,)?))? $({ $($field:ident: $type:ty),* $(,)? })?,)*
    }) => {
        const _: () = {
            use $($path)::+ as Enum;
            fn build$(<$($generic),+>)?() -> Vec<Enum$(<$($generic),+>)?> {
                vec![$(
                    Enum::$variant
                    $(($($crate::spelling::any::<$item>()),*))?
                    $({ $($field: $crate::spelling::any::<$type>()),* })?
                ),*]
            }
        };
    };
}

/// Builds each variant, and matches them all with no wildcard, which fails if one is added.
macro_rules! open_enum {
    ($($path:ident)::+ $(<$($generic:tt),+>)? {
        $($variant:ident $(($($item:ty),* $(,)?))? $({ $($field:ident: $type:ty),* $(,)? })?,)*
    }) => {
        variants! { $($path)::+ $(<$($generic),+>)? {
            $($variant $(($($item),*))? $({ $($field: $type),* })?,)*
        }}
        const _: () = {
            use $($path)::+ as Enum;
            fn tell_apart$(<$($generic),+>)?(value: Enum$(<$($generic),+>)?) {
                match value {
                    $(Enum::$variant $(($(unnamed!($item)),*))? $({ $($field: _),* })? => {})*
                }
            }
        };
    };
}

/// The pattern for one item of a tuple variant.
macro_rules! unnamed {
    ($type:ty) => {
        _
    };
}

/// Calls each function of a type or a module, from a function with the signature that is given.
///
/// `this` stands for `self`, and generic parameters go in square brackets.
macro_rules! functions {
    ($($path:ident)::+ {
        $(fn $name:ident $([$($generics:tt)*])? ($($argument:ident: $type:ty),* $(,)?) $(-> $output:ty)?;)*
    }) => {
        const _: () = {
            use $($path)::+ as owner;
            $(fn $name $(<$($generics)*>)? ($($argument: $type),*) $(-> $output)? {
                owner::$name($($argument),*)
            })*
        };
    };
}

/// Asks each trait of a type.
macro_rules! implements {
    ($type:ty: $($bound:path),+ $(,)?) => {
        const _: () = {
            const fn require<T: $($bound +)+>() {}
            require::<$type>()
        };
    };
}

/// Stands for a value in code that is never run.
pub fn any<T>() -> T {
    unreachable!("this is only compiled")
}
