#pragma once

#include <functional>
#include <map>
#include <string>
#include <string_view>

namespace diskport {

struct XmlElement {
  std::string path;  // Such as "/list/item". This and the attributes have no namespace prefixes.
  std::string text;  // What follows its last child.
  std::map<std::string, std::string> attributes;
};

using XmlVisitor = std::function<void(const XmlElement&)>;

// Calls `visit` at the end of each element of an untrusted document. Returns false if the document
// is malformed, incomplete or too deeply nested, or has a DTD. Fails if expat cannot be loaded.
bool visit_xml(std::string_view document, const XmlVisitor& visit);

}  // namespace diskport
