#include "cli/remedies.h"

#include <algorithm>
#include <cstdlib>

#include "io/base/remedy.h"

namespace diskport {
namespace {

struct Wording {
  std::string_view as_flag;
  std::string_view as_key = as_flag;
  // A command that lacks `needed_flag` gets `with_other_command` in place of `as_flag`.
  std::string_view needed_flag{};
  std::string_view with_other_command{};
};

Wording wording_of(Remedy remedy) {
  switch (remedy) {
    case Remedy::kAllowPath:
      return {"pass --allow-path", "set allow-path to", "--allow-path",
              "use `diskport serve` with --allow-path"};
    case Remedy::kAllowUrl:
      return {"pass --allow-url", "set allow-url to", "--allow-url",
              "use `diskport serve` with --allow-url"};
    case Remedy::kBackingFile:
      return {"pass --backing", "set backing", "--backing", "use `diskport serve --backing`"};
    case Remedy::kCaFile:
      return {"pass --ca-file", "set ca-file", "--ca-file", "set CURL_CA_BUNDLE"};
    case Remedy::kConfine: return {"pass --confine", "set confine = true"};
    case Remedy::kForceShare:
      return {"pass --force-share", "set force-share = true", "--force-share",
              "use `diskport serve --force-share`"};
    case Remedy::kIndexDirectory:
      return {"choose another directory with --index-dir", "set index-dir to another directory",
              "--index-dir", "set XDG_CACHE_HOME to another directory"};
    case Remedy::kKeyFile: return {"give its key with --keyfile", "set keyfile"};
    case Remedy::kLongerTimeout: return {"raise --remote-timeout", "raise remote-timeout"};
    case Remedy::kMoreConnections: return {"raise --shared", "raise connections under [limits]"};
    case Remedy::kNameFormat:
      return {"name its format with -f", "set format", "--format", "use `diskport serve -f`"};
    case Remedy::kNoLock: return {"pass --no-lock", "set no-lock = true"};
    case Remedy::kNoSnapshot: return {"leave out -l", "leave out load-snapshot"};
    case Remedy::kOffset:
      return {"give a start with --offset", "set offset", "--offset",
              "use `diskport serve --offset`"};
    case Remedy::kOtherScratchDirectory: return {"set TMPDIR to another directory"};
    case Remedy::kOutputFormat: return {"choose the format with -O"};
    case Remedy::kOverwrite: return {"pass --force"};
    case Remedy::kPageCache: return {"use --cache=writeback", R"(set cache = "writeback")"};
    case Remedy::kPart: return {"with -x"};
    case Remedy::kPassphrase:
      return {"give its passphrase with --passphrase-file", "set passphrase-file",
              "--passphrase-file", "use `diskport serve --passphrase-file`"};
    case Remedy::kProbeFormat: return {"leave out -f", "leave out the key format"};
    case Remedy::kRawFormat:
      return {"pass -f raw", R"(set format = "raw")", "--format", "use `diskport serve -f raw`"};
    case Remedy::kReadOnly:
      return {"pass -r", "set read-only = true", "--read-only", "use `diskport serve -r`"};
    case Remedy::kSalvage:
      return {"pass --salvage", "set salvage = true", "--salvage",
              "use `diskport serve -r --salvage`"};
    case Remedy::kThreadEngine: return {"pass --aio=threads", R"(set aio = "threads")"};
    case Remedy::kCheck: return {"run `diskport check`"};
    case Remedy::kCopyOut: return {"copy out what is left with `diskport convert --salvage`"};
    case Remedy::kDisconnect: return {"end each with `diskport disconnect ID`"};
    case Remedy::kIndexBeside: return {"write it again with `diskport index --beside`"};
    case Remedy::kIsolatedMount:
      return {"--isolated", "`diskport mount --isolated`", "--isolated",
              "`diskport mount --isolated`"};
    case Remedy::kListBitmaps: return {"run `diskport bitmap list`"};
    case Remedy::kListSnapshots: return {"run `diskport snapshot list`"};
    case Remedy::kNameDataFile:
      return {
          "record the data file's name with `qemu-img amend -o data_file=FILE --image-opts "
          "driver=qcow2,file.filename=IMAGE,data-file.filename=FILE`"};
    case Remedy::kClearBitmap: return {"start it afresh with `diskport bitmap clear`"};
    case Remedy::kRemoveBitmap: return {"remove it with `diskport bitmap remove`"};
    case Remedy::kRepair: return {"run `diskport check --repair`"};
    case Remedy::kResumeRestore:
      return {"go on with `diskport serve --restore-to`, and its source"};
    case Remedy::kTemporaryOverlay: return {"use `diskport serve --snapshot`"};
  }
  std::abort();
}

std::vector<std::string>& flags_of_command() {
  static std::vector<std::string> flags;
  return flags;
}

bool command_has(std::string_view flag) {
  return std::ranges::count(flags_of_command(), flag) != 0;
}

std::string_view remedy_as_flag(Remedy remedy) {
  // The only file that `create` reads is the backing file, whose format has a flag of its own.
  if (command_has("--backing-format")) {
    if (remedy == Remedy::kRawFormat) return "pass -F raw";
    if (remedy == Remedy::kNameFormat) return "name its format with -F";
    if (remedy == Remedy::kProbeFormat) return "leave out -F";
  }
  const Wording wording = wording_of(remedy);
  return wording.needed_flag.empty() || command_has(wording.needed_flag)
             ? wording.as_flag
             : wording.with_other_command;
}

}  // namespace

void word_remedies_as_flags(std::vector<std::string> long_flags) {
  flags_of_command() = std::move(long_flags);
  set_remedy_wording(remedy_as_flag);
}

void word_remedies_as_keys() {
  set_remedy_wording([](Remedy remedy) { return wording_of(remedy).as_key; });
}

}  // namespace diskport
