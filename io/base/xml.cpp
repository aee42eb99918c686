#include "io/base/xml.h"

#include <expat.h>

#include <climits>
#include <exception>
#include <vector>

#include "io/base/c_handle.h"
#include "io/base/shared_library.h"

namespace diskport {
namespace {

struct Expat {
  SharedLibrary library{"libexpat.so.1", "libexpat1"};
  DISKPORT_IMPORT(XML_Parse);
  DISKPORT_IMPORT(XML_ParserCreate);
  DISKPORT_IMPORT(XML_ParserFree);
  DISKPORT_IMPORT(XML_SetCharacterDataHandler);
  DISKPORT_IMPORT(XML_SetElementHandler);
  DISKPORT_IMPORT(XML_SetStartDoctypeDeclHandler);
  DISKPORT_IMPORT(XML_SetUserData);
  DISKPORT_IMPORT(XML_StopParser);
};

const Expat& expat() {
  static const Expat functions;
  return functions;
}

void free_xml_parser(XML_Parser parser) { expat().XML_ParserFree(parser); }

class XmlWalk {
 public:
  explicit XmlWalk(const XmlVisitor& visit) : visit_(visit) {
    expat().XML_SetUserData(parser_.get(), this);
    expat().XML_SetElementHandler(parser_.get(), on_start, on_end);
    expat().XML_SetCharacterDataHandler(parser_.get(), on_text);
    expat().XML_SetStartDoctypeDeclHandler(parser_.get(), on_doctype);
  }

  bool parse(std::string_view document) {
    const bool is_sound = document.size() <= INT_MAX &&
                          expat().XML_Parse(parser_.get(), document.data(),
                                            static_cast<int>(document.size()), 1) == XML_STATUS_OK;
    if (failure_) std::rethrow_exception(failure_);
    return is_sound;
  }

 private:
  // An exception must not pass through expat, which is written in C.
  template <typename Step>
  static void take_step(void* data, Step step) {
    XmlWalk& walk = *static_cast<XmlWalk*>(data);
    try {
      if (!walk.failure_) step(walk);
    } catch (...) {
      walk.failure_ = std::current_exception();
      walk.stop();
    }
  }

  static std::string without_prefix(std::string_view name) {
    return std::string(name.substr(name.rfind(':') + 1));
  }

  static void on_start(void* data, const char* name, const char** attributes) {
    constexpr size_t kMaxPathLength = 1024;
    take_step(data, [=](XmlWalk& walk) {
      XmlElement element;
      element.path = walk.open_.back().path + "/" + without_prefix(name);
      for (const char** pair = attributes; *pair != nullptr; pair += 2)
        element.attributes.emplace(without_prefix(pair[0]), pair[1]);
      if (element.path.size() > kMaxPathLength) walk.stop();
      walk.open_.push_back(std::move(element));
    });
  }

  static void on_text(void* data, const char* text, int length) {
    take_step(data, [=](XmlWalk& walk) { walk.open_.back().text.append(text, length); });
  }

  static void on_end(void* data, const char* /*name*/) {
    take_step(data, [](XmlWalk& walk) {
      walk.visit_(walk.open_.back());
      walk.open_.pop_back();
      walk.open_.back().text.clear();
    });
  }

  // Only a DTD can define the entities with which a small document expands to a huge one.
  static void on_doctype(void* data, const char* /*name*/, const char* /*system_id*/,
                         const char* /*public_id*/, int /*has_internal_subset*/) {
    static_cast<XmlWalk*>(data)->stop();
  }

  void stop() { expat().XML_StopParser(parser_.get(), XML_FALSE); }

  const XmlVisitor& visit_;
  const CHandle<XML_ParserStruct, free_xml_parser> parser_{
      allocated(expat().XML_ParserCreate(nullptr))};
  std::vector<XmlElement> open_{1};  // The first stands for the document.
  std::exception_ptr failure_;
};

}  // namespace

bool visit_xml(std::string_view document, const XmlVisitor& visit) {
  return XmlWalk(visit).parse(document);
}

}  // namespace diskport
