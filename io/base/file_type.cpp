#include "io/base/file_type.h"

#include <magic.h>

#include <mutex>

#include "io/base/c_handle.h"
#include "io/base/error.h"
#include "io/base/parsing.h"
#include "io/base/shared_library.h"

namespace diskport {
namespace {

struct Libmagic {
  SharedLibrary library{"libmagic.so.1", "libmagic1"};
  DISKPORT_IMPORT(magic_buffer);
  DISKPORT_IMPORT(magic_close);
  DISKPORT_IMPORT(magic_load);
  DISKPORT_IMPORT(magic_open);
  DISKPORT_IMPORT(magic_setflags);
};

class Magic {
 public:
  Magic() {
    if (libmagic_.magic_load(cookie_, nullptr) == 0) return;
    libmagic_.magic_close(cookie_);
    fail(ELIBACC, "libmagic cannot load its patterns; install the package libmagic-mgc");
  }
  Magic(const Magic&) = delete;
  Magic& operator=(const Magic&) = delete;
  ~Magic() { libmagic_.magic_close(cookie_); }

  std::string ask(int question, ConstBytes bytes) {
    // Its parsers of particular formats are left out, so that only patterns see untrusted bytes.
    constexpr int kPatternsOnly = MAGIC_NO_CHECK_CDF | MAGIC_NO_CHECK_CSV | MAGIC_NO_CHECK_ELF;
    const std::lock_guard lock(mutex_);
    libmagic_.magic_setflags(cookie_, question | kPatternsOnly);
    const char* answer = libmagic_.magic_buffer(cookie_, bytes.data(), bytes.size());
    return answer != nullptr ? answer : "";
  }

 private:
  const Libmagic libmagic_;
  std::mutex mutex_;  // Guards cookie_, which also holds the latest answer.
  magic_set* const cookie_ = allocated(libmagic_.magic_open(MAGIC_NONE));
};

}  // namespace

FileType FileType::of(ConstBytes start) {
  static Magic magic;
  FileType type{magic.ask(MAGIC_MIME_TYPE, start), magic.ask(MAGIC_NONE, start), {}};
  type.description.resize(std::min(type.description.size(), type.description.find(',')));
  // A type such as application/x-cpio has no suffix but the one in its name.
  const std::string suffixes = magic.ask(MAGIC_EXTENSION, start) + "/" +
                               type.media_type.substr(type.media_type.find_last_of("/-") + 1);
  for (const std::string_view suffix : split(suffixes, "/"))
    type.suffixes.push_back("." + std::string(suffix));
  return type;
}

}  // namespace diskport
