#pragma once

#include <functional>
#include <string>
#include <string_view>

namespace diskport {

// Gets the path of an element, such as "/list/item", and the text after its last child.
using XmlVisitor = std::function<void(const std::string& path, const std::string& text)>;

// Calls `visit` at the end of each element of an untrusted document. Returns false if the document
// is malformed or incomplete, or has a DTD. Fails if expat cannot be loaded.
bool visit_xml(std::string_view document, const XmlVisitor& visit);

}  // namespace diskport
