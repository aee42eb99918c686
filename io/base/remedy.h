#pragma once

#include <fmt/format.h>

#include <cstdint>
#include <string_view>

namespace diskport {

// Something that the user can do about a failure. How to do it depends on the front end: the same
// setting is a flag on the command line and a key in a configuration file. So lower layers name
// only the remedy, which formats as an instruction in the front end's words:
//
//   fail(EROFS, "{}: the device is read-only; {}", name, Remedy::kReadOnly);
enum class Remedy : uint8_t {
  // These change a setting.
  kAllowPath,  // The message goes on with the directory.
  kAllowUrl,   // The message goes on with the prefix.
  kBackingFile,
  kCaFile,
  kConfine,
  kForceShare,
  kIndexDirectory,
  kKeyFile,
  kLongerTimeout,
  kMoreConnections,
  kNameFormat,
  kNoLock,
  kNoSnapshot,
  kOffset,
  kOtherScratchDirectory,
  kOutputFormat,
  kOverwrite,
  kPageCache,
  kPart,  // The message goes on with a verb.
  kPassphrase,
  kProbeFormat,
  kRawFormat,
  kReadOnly,
  kSalvage,
  kThreadEngine,
  // These run a command.
  kCheck,
  kCopyOut,
  kDisconnect,
  kIndexBeside,
  kIsolatedMount,
  kListBitmaps,
  kListSnapshots,
  kNameDataFile,
  kClearBitmap,
  kRemoveBitmap,
  kRepair,
  kResumeRestore,
  kTemporaryOverlay,
};

using RemedyWording = std::string_view (*)(Remedy);

// Chooses the words for the whole process. Until then, every remedy points to the manual.
// REQUIRES: no other thread has been started.
void set_remedy_wording(RemedyWording wording);

std::string_view words_for(Remedy remedy);

}  // namespace diskport

template <>
struct fmt::formatter<diskport::Remedy> : fmt::formatter<fmt::string_view> {
  auto format(diskport::Remedy remedy, fmt::format_context& context) const {
    return fmt::formatter<fmt::string_view>::format(diskport::words_for(remedy), context);
  }
};
