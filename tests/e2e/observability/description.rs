//! Holds the OpenAPI document to the real replies. Every test here checks each reply that it gets.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::process::Command;
use std::sync::OnceLock;

use serde_json::{Value, json};

use super::{Group, MARKUP, cluster, hold_migration, in_repository, list};
use crate::harness::{Process, Response, Server};

/// Every keyword that the document may use. Any other would go unchecked.
const KEYWORDS: [&str; 10] = [
    "$ref",
    "description",
    "enum",
    "items",
    "maxItems",
    "minItems",
    "oneOf",
    "properties",
    "required",
    "type",
];

thread_local! {
    /// The places in the document of the responses and properties that this test has met.
    static MET: RefCell<BTreeSet<String>> = RefCell::default();
}

fn document(server: &Server) -> &'static Value {
    static DOCUMENT: OnceLock<Value> = OnceLock::new();
    DOCUMENT.get_or_init(|| server.http_get("/v1/openapi.json").json())
}

fn escape(name: &str) -> String {
    name.replace('/', "~1")
}

/// What is at a JSON pointer, or at the one to which that refers.
fn resolve<'a>(document: &'a Value, place: &str) -> (String, &'a Value) {
    let found = document.pointer(place).unwrap_or_else(|| panic!("the document lacks {place}"));
    match found["$ref"].as_str() {
        Some(reference) => resolve(document, &reference[1..]),
        None => (place.to_owned(), found),
    }
}

#[track_caller]
pub(super) fn check(server: &Server, path: &str, response: &Response) {
    let document = document(server);
    let place = format!("/paths/{}/get/responses/{}", escape(path), response.status);
    let kind = response.head.lines().find_map(|line| line.strip_prefix("content-type: ")).unwrap();
    let kind = kind.split(';').next().unwrap();
    let body = if kind == "application/json" { response.json() } else { json!(response.body) };
    let schema = format!("{}/content/{}/schema", resolve(document, &place).0, escape(kind));
    match validate(document, &schema, &body) {
        Ok(properties) => {
            MET.with_borrow_mut(|met| met.extend([place].into_iter().chain(properties)))
        }
        Err(fault) => panic!("{path}: {fault}, in {body}"),
    }
}

/// Returns the places of the properties that the value has. Unlike a client, it accepts no
/// property that is left undescribed.
fn validate(document: &Value, place: &str, value: &Value) -> Result<Vec<String>, String> {
    let (place, schema) = resolve(document, place);
    let require = |holds: bool, what: &str| match holds {
        true => Ok(()),
        false => Err(format!("{value} breaks {place}/{what}")),
    };
    for keyword in schema.as_object().unwrap().keys() {
        require(KEYWORDS.contains(&keyword.as_str()), keyword)?;
    }
    if let Some(choices) = schema["oneOf"].as_array() {
        let attempt = |index| validate(document, &format!("{place}/oneOf/{index}"), value);
        let (mut fits, faults): (Vec<_>, _) =
            (0..choices.len()).map(attempt).partition(Result::is_ok);
        return if fits.len() == 1 { fits.remove(0) } else { Err(format!("{faults:?}")) };
    }
    let types = schema["type"].as_array().cloned().unwrap_or_else(|| vec![schema["type"].clone()]);
    require(types.iter().any(|name| is_of_type(value, name.as_str().unwrap())), "type")?;
    require(schema["enum"].as_array().is_none_or(|values| values.contains(value)), "enum")?;
    let mut met = Vec::new();
    if let Some(items) = value.as_array() {
        let count = items.len() as u64;
        require(schema["minItems"].as_u64().is_none_or(|least| count >= least), "minItems")?;
        require(schema["maxItems"].as_u64().is_none_or(|most| count <= most), "maxItems")?;
        for item in items {
            met.extend(validate(document, &format!("{place}/items"), item)?);
        }
    }
    if let (Some(fields), Some(described)) = (value.as_object(), schema["properties"].as_object()) {
        for name in list(&schema["required"]) {
            require(fields.contains_key(name.as_str().unwrap()), &format!("required: {name}"))?;
        }
        for (name, field) in fields {
            require(described.contains_key(name), &format!("properties: {name} is undescribed"))?;
            met.push(format!("{place}/properties/{name}"));
            met.extend(validate(document, &format!("{place}/properties/{name}"), field)?);
        }
    }
    Ok(met)
}

fn is_of_type(value: &Value, name: &str) -> bool {
    match value {
        Value::Null => name == "null",
        Value::Bool(_) => name == "boolean",
        Value::Number(number) => name == "number" || (name == "integer" && !number.is_f64()),
        Value::String(_) => name == "string",
        Value::Array(_) => name == "array",
        Value::Object(_) => name == "object",
    }
}

/// The places of all that the document promises: each operation's responses, and each property.
fn promises(place: &str, value: &Value) -> Vec<String> {
    let members = value.as_object().into_iter().flatten();
    let is_promise = place.ends_with("/properties") || place.ends_with("/get/responses");
    let below = |(name, member): (&String, _)| {
        let place = format!("{place}/{}", escape(name));
        promises(&place, member).into_iter().chain(is_promise.then_some(place))
    };
    members.flat_map(below).collect()
}

#[test]
fn the_document_describes_every_reply_and_nothing_else() {
    let (mut group, cluster) = (Group::start(MARKUP, &["sync-replication yes"]), cluster(&[]));
    let document = document(&cluster[0]);
    let visit = |server: &Server| {
        for path in document["paths"].as_object().unwrap().keys() {
            check(server, path, &server.http_get(path));
        }
    };
    group.nodes.iter().for_each(visit);
    group.nodes[0].kill();
    group.wait_for_failovers(1);
    hold_migration(&cluster[0], "0 99", &cluster[1]);
    cluster[5].client().ok("CLUSTER RESET");
    cluster[2].client().ok("CONFIG SET http-token secret");
    group.nodes[1..].iter().chain(&group.sentinels).chain(&cluster).for_each(visit);

    let met = MET.take();
    let unmet: Vec<_> = promises("", document).into_iter().filter(|it| !met.contains(it)).collect();
    assert!(unmet.is_empty(), "no reply had {unmet:#?}");
}

#[test]
#[ignore = "needs Python and openapi-spec-validator"]
fn the_document_is_valid_openapi() {
    let mut command = Command::new("python3");
    command.args(["-m", "openapi_spec_validator"]).arg(in_repository("metrics/src/openapi.yaml"));
    assert!(Process::spawn("the validator", command).wait_exit().success());
}

#[test]
fn a_reply_that_strays_from_its_schema_is_noticed() {
    let document = json!({ "schema": {
        "type": "object",
        "required": ["a"],
        "properties": { "a": { "type": "array", "items": { "type": "integer", "enum": [1, 1.5] } } },
    }});
    assert!(validate(&document, "/schema", &json!({ "a": [1] })).is_ok());
    for stray in [json!({}), json!({ "a": [2] }), json!({ "a": [1.5] }), json!({ "a": [], "b": 1 })]
    {
        assert!(validate(&document, "/schema", &stray).is_err(), "{stray}");
    }
}
