//! Parsing and printing IPX addresses.

use ipxstack::address::strip_ipx_suffix;

use super::*;

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn every_spelling_names_the_same_address(address in any_address()) {
        let network = address.network.0;
        let bytes = address.node.0.map(|byte| format!("{byte:02x}"));
        let cisco: Vec<_> = bytes.chunks(2).map(<[String]>::concat).collect();
        for spelling in [
            address.to_string(),
            format!("{network:08X}:{}", bytes.concat().to_uppercase()),
            format!("{network:#x}.0x{}", bytes.concat()),
            format!("{network:x}.{}", cisco.join(".")),
            format!("{network:x}.{}", bytes.join(":")),
            format!("{network:x}.{}", bytes.join("-")),
        ] {
            prop_assert_eq!(spelling.parse(), Ok(address));
        }
    }

    #[test]
    fn a_stray_character_is_refused(
        address in any_address(),
        stray in "[^0-9a-fA-FxX.:-]",
        at: Index,
    ) {
        let mut text = address.to_string();
        let at = at.index(text.len());
        text.replace_range(at..=at, &stray);
        prop_assert!(text.parse::<IpxAddress>().is_err());
    }

    #[test]
    fn text_that_parses_prints_as_the_same_address(
        text in "(0x)?[0-9a-fA-F]{0,9}([.:-][0-9a-fA-F]{0,3}){0,7}|.{0,30}",
    ) {
        match text.parse::<IpxAddress>() {
            Ok(address) => prop_assert_eq!(address.to_string().parse(), Ok(address)),
            // The error must give an example of a valid address.
            Err(error) => prop_assert!(error.to_string().contains("such as")),
        }
    }

    #[test]
    fn only_the_suffix_is_stripped(host in ".{0,20}", suffix in "\\.[iI][pP][xX]\\.?") {
        let name = format!("{host}{suffix}");
        prop_assert_eq!(strip_ipx_suffix(&name), Some(&*host));
    }
}
