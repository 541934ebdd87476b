//! The keys in a batch delete.

use quick_xml::Reader;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::Event;

pub const MAX_BODY: usize = 2 << 20;
const MAX_KEYS: usize = 1000;

/// The text of every `Key` element, spaces and all. `None` unless it is certain that a store
/// would read the same keys.
pub fn keys(body: &[u8]) -> Option<Vec<String>> {
    let mut reader = Reader::from_str(str::from_utf8(body).ok()?);
    let mut keys = Vec::new();
    let mut current: Option<String> = None;
    loop {
        match (reader.read_event().ok()?, &mut current) {
            (Event::Eof, None) => return (1..=MAX_KEYS).contains(&keys.len()).then_some(keys),
            (Event::Start(tag), None) if tag.local_name().as_ref() == "Key" => current = Some(String::new()),
            (Event::Text(text), Some(key)) => key.push_str(&text.xml10_content()),
            (Event::CData(text), Some(key)) => key.push_str(&text.xml10_content()),
            (Event::GeneralRef(reference), Some(key)) => match reference.resolve_char_ref().ok()? {
                Some(letter) => key.push(letter),
                None => key.push_str(resolve_xml_entity(&reference)?),
            },
            (Event::End(_), Some(_)) if keys.len() <= MAX_KEYS => keys.extend(current.take()),
            (Event::DocType(_), _) | (_, Some(_)) => return None,
            (_, None) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys_in(objects: &str) -> Option<Vec<String>> {
        keys(format!("<?xml version=\"1.0\"?><Delete xmlns=\"s3\">{objects}</Delete>").as_bytes())
    }

    #[test]
    fn keys_are_read_exactly() {
        let objects = "<Object><Key> a &amp; b&#13;</Key><VersionId>1</VersionId></Object>\n\
                       <Object><Key><![CDATA[<é>]]></Key></Object>";
        assert_eq!(keys_in(objects).unwrap(), [" a & b\r", "<é>"]);
        assert_eq!(keys_in(&"<Object><Key>k</Key></Object>".repeat(MAX_KEYS)).unwrap().len(), MAX_KEYS);
    }

    #[test]
    fn nothing_is_guessed() {
        for objects in
            ["", "<Key>a<b/></Key>", "<Key>&mine;</Key>", "<Key>a", &"<Key>k</Key>".repeat(MAX_KEYS + 1)]
        {
            assert_eq!(keys_in(objects), None, "{objects:.40}");
        }
    }
}
