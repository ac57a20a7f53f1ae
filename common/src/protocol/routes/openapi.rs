//! Describing operations, and writing them out as OpenAPI 3.1.

use http::Method;
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_json::{Map, Value, json};

use crate::protocol::api::Problem;
use crate::protocol::auth::Access;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Path,
    Query,
    Header,
}

#[derive(Clone, Copy)]
pub struct Parameter {
    pub(super) place: Place,
    pub(super) name: &'static str,
    meaning: &'static str,
    pattern: Option<&'static str>,
}

impl Parameter {
    pub const fn path(name: &'static str, meaning: &'static str) -> Self {
        Self { place: Place::Path, name, meaning, pattern: None }
    }

    pub const fn query(name: &'static str, meaning: &'static str) -> Self {
        Self { place: Place::Query, ..Self::path(name, meaning) }
    }

    pub const fn header(name: &'static str, meaning: &'static str) -> Self {
        Self { place: Place::Header, ..Self::path(name, meaning) }
    }

    pub const fn matching(self, pattern: &'static str) -> Self {
        Self { pattern: Some(pattern), ..self }
    }
}

/// What a body holds.
#[derive(Clone, Copy)]
pub enum Shape {
    Empty,
    Text,
    Bytes,
    /// With a file in the field `file`.
    Form,
    Json(fn(&mut SchemaGenerator) -> Schema),
}

impl Shape {
    pub const fn json<T: JsonSchema>() -> Self {
        Self::Json(SchemaGenerator::subschema_for::<T>)
    }

    fn content(self, schemas: &mut SchemaGenerator) -> Option<(String, Value)> {
        let binary = json!({"type": "string", "format": "binary"});
        let (media_type, content) = match self {
            Self::Empty => return None,
            Self::Text => ("text/plain", json!({"schema": {"type": "string"}})),
            Self::Bytes => ("*/*", json!({})),
            Self::Form => (
                "multipart/form-data",
                json!({"schema": {"type": "object", "properties": {"file": binary}, "required": ["file"]}}),
            ),
            Self::Json(schema) => ("application/json", json!({"schema": schema(schemas)})),
        };
        Some((media_type.to_owned(), content))
    }
}

pub struct Description {
    pub method: Method,
    pub path: &'static str,
    pub access: Access,
    pub summary: &'static str,
    pub parameters: Vec<Parameter>,
    pub bodies: Vec<Shape>,
    pub replies: Vec<(u16, &'static str, Shape)>,
}

pub fn document(descriptions: &[Description]) -> Value {
    let settings = SchemaSettings::draft2020_12().for_serialize();
    let mut schemas =
        settings.with(|it| it.definitions_path = "/components/schemas".into()).into_generator();
    let mut paths = json!({});
    for description in descriptions {
        paths[description.path][description.method.as_str().to_lowercase()] =
            operation(description, &mut schemas);
    }
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Hayloft", "version": env!("CARGO_PKG_VERSION")},
        "paths": paths,
        "components": {
            "schemas": schemas.take_definitions(true),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    })
}

fn operation(description: &Description, schemas: &mut SchemaGenerator) -> Value {
    let problem =
        json!({"application/problem+json": {"schema": schemas.subschema_for::<Problem>()}});
    let mut responses = json!({"default": {"description": "An error", "content": problem}});
    for &(status, meaning, shape) in &description.replies {
        let content: Map<String, Value> = shape.content(schemas).into_iter().collect();
        responses[status.to_string()] = json!({"description": meaning, "content": content});
    }
    let parameters = description.parameters.iter().map(|&Parameter { place, name, meaning, pattern }| {
        let schema = pattern.map_or(json!({"type": "string"}), |it| json!({"type": "string", "pattern": it}));
        let location = ["path", "query", "header"][place as usize];
        json!({"name": name, "in": location, "required": place == Place::Path, "description": meaning, "schema": schema})
    });
    let security = match description.access {
        Access::Anyone => json!([]),
        role => json!([{"token": [format!("{role:?}").to_lowercase()]}]),
    };
    let mut operation = json!({
        "summary": description.summary,
        "parameters": parameters.collect::<Value>(),
        "security": security,
        "responses": responses,
    });
    if !description.bodies.is_empty() {
        let content: Map<String, Value> =
            description.bodies.iter().filter_map(|it| it.content(schemas)).collect();
        operation["requestBody"] = json!({"content": content});
    }
    operation
}
