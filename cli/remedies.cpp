#include "cli/remedies.h"

#include <cstdlib>

namespace diskport {
namespace {

struct Wording {
  std::string_view as_flag;
  std::string_view as_key = as_flag;
};

Wording wording_of(Remedy remedy) {
  switch (remedy) {
    case Remedy::kAllowPath: return {"pass --allow-path", "set allow-path to"};
    case Remedy::kBackingFile: return {"pass --backing", "set backing"};
    case Remedy::kConfine: return {"pass --confine", "set confine = true"};
    case Remedy::kForceShare: return {"pass --force-share", "set force-share = true"};
    case Remedy::kIndexDirectory:
      return {"choose another directory with --index-dir", "set index-dir to another directory"};
    case Remedy::kMoreConnections: return {"raise --shared", "raise connections under [limits]"};
    case Remedy::kNoLock: return {"pass --no-lock", "set no-lock = true"};
    case Remedy::kNoSnapshot: return {"leave out -l", "leave out load-snapshot"};
    case Remedy::kOverwrite: return {"pass --force"};
    case Remedy::kPageCache: return {"use --cache=writeback", R"(set cache = "writeback")"};
    case Remedy::kPassphrase:
      return {"give its passphrase with --passphrase-file", "set passphrase-file"};
    case Remedy::kProbeFormat: return {"leave out -f", "leave out the key format"};
    case Remedy::kRawFormat: return {"pass -f raw", R"(set format = "raw")"};
    case Remedy::kReadOnly: return {"pass -r", "set read-only = true"};
    case Remedy::kSalvage: return {"pass --salvage", "set salvage = true"};
    case Remedy::kThreadEngine: return {"pass --aio=threads", R"(set aio = "threads")"};
    case Remedy::kCheck: return {"run `diskport check`"};
    case Remedy::kCopyOut: return {"copy out what is left with `diskport serve -r --salvage`"};
    case Remedy::kListBitmaps: return {"run `diskport bitmap list`"};
    case Remedy::kListSnapshots: return {"run `diskport snapshot list`"};
    case Remedy::kRemoveBitmap: return {"remove it with `diskport bitmap remove`"};
    case Remedy::kRepair: return {"run `diskport check --repair`"};
    case Remedy::kTemporaryOverlay: return {"use `diskport serve --snapshot`"};
  }
  std::abort();
}

}  // namespace

std::string_view remedy_as_flag(Remedy remedy) { return wording_of(remedy).as_flag; }

std::string_view remedy_as_key(Remedy remedy) { return wording_of(remedy).as_key; }

}  // namespace diskport
