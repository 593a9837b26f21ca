"""Protobuf types for tests, built from descriptors so that no `protoc` is needed."""

from confluent_kafka.schema_registry.confluent import meta_pb2
from confluent_kafka.schema_registry.confluent.type import decimal_pb2
from google.protobuf import (
    descriptor_pb2,
    descriptor_pool,
    message_factory,
    struct_pb2,
    text_format,
    timestamp_pb2,
    wrappers_pb2,
)
from google.type import date_pb2

_BUILT_IN = (meta_pb2, decimal_pb2, struct_pb2, timestamp_pb2, wrappers_pb2, date_pb2)
_PLACE = """
name: "shop/place.proto" package: "shop" syntax: "proto3" dependency: "confluent/meta.proto"
message_type { name: "Place"
  field { name: "city" number: 1 type: TYPE_STRING }
  field { name: "street" number: 2 type: TYPE_STRING
          options { [confluent.field_meta] { tags: "PII" } } } }
"""
_ORDER = """
name: "shop/order.proto" package: "shop" syntax: "proto3" dependency: "shop/place.proto"
message_type { name: "Order"
  field { name: "user" number: 1 type: TYPE_STRING }
  field { name: "count" number: 2 type: TYPE_SINT64 }
  field { name: "tip" number: 3 type: TYPE_FLOAT oneof_index: 0 proto3_optional: true }
  field { name: "size" number: 4 type: TYPE_ENUM type_name: ".shop.Size" }
  field { name: "at" number: 5 type: TYPE_MESSAGE type_name: ".google.protobuf.Timestamp" }
  field { name: "place" number: 6 type: TYPE_MESSAGE type_name: ".shop.Place" }
  field { name: "gift" number: 7 type: TYPE_MESSAGE type_name: ".google.protobuf.BoolValue" }
  field { name: "price" number: 8 type: TYPE_MESSAGE type_name: ".confluent.type.Decimal" }
  field { name: "due" number: 9 type: TYPE_MESSAGE type_name: ".google.type.Date" }
  field { name: "labels" number: 10 label: LABEL_REPEATED type: TYPE_MESSAGE
          type_name: ".shop.Order.LabelsEntry" }
  field { name: "extra" number: 11 type: TYPE_MESSAGE type_name: ".google.protobuf.Struct" }
  field { name: "items" number: 12 label: LABEL_REPEATED type: TYPE_STRING }
  nested_type { name: "LabelsEntry" options { map_entry: true }
    field { name: "key" number: 1 type: TYPE_STRING }
    field { name: "value" number: 2 type: TYPE_STRING } }
  oneof_decl { name: "_tip" } }
message_type { name: "Refund"
  field { name: "reason" number: 1 type: TYPE_STRING }
  field { name: "user" number: 2 type: TYPE_STRING }
  nested_type { name: "Note" }
  nested_type { name: "Line" field { name: "user" number: 3 type: TYPE_STRING } } }
enum_type { name: "Size" value { name: "SMALL" number: 0 } value { name: "LARGE" number: 1 } }
"""
_OLD = """
name: "shop/old.proto" package: "shop"
message_type { name: "Old"
  field { name: "user" number: 1 label: LABEL_OPTIONAL type: TYPE_STRING }
  field { name: "count" number: 2 label: LABEL_OPTIONAL type: TYPE_INT32 default_value: "1" } }
"""

_pool = descriptor_pool.Default()
for _text in (_PLACE, _ORDER, _OLD):
    _file = text_format.Parse(_text, descriptor_pb2.FileDescriptorProto())
    if _text is _ORDER:
        _file.dependency.extend(module.DESCRIPTOR.name for module in _BUILT_IN)
    _pool.AddSerializedFile(_file.SerializeToString())

Order, Refund, Line, Old = (
    message_factory.GetMessageClass(_pool.FindMessageTypeByName(f"shop.{name}"))
    for name in ("Order", "Refund", "Refund.Line", "Old")
)
