//! Runs one test against our servers and against real Redis.

/// Makes a module of each `fn(Product)`, with one test for our servers and one for Redis.
macro_rules! on_each_product {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            use crate::harness::Product;

            #[test]
            fn standfast() {
                super::$name(Product::Standfast);
            }

            #[test]
            #[ignore = "needs redis-server"]
            fn redis() {
                super::$name(Product::Redis7);
            }
        }
    )+};
}
