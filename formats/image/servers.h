// How a command reaches an image that a diskport server has open for writing.
#pragma once

#include <sys/types.h>

#include <optional>
#include <span>
#include <string>
#include <vector>

#include <functional>
#include <map>
#include "formats/driver/check_result.h"
#include "io/crypto/secret.h"
#include "io/file/file.h"
#include "io/file/location.h"

namespace diskport {

struct OpenedImage;
struct OpenOptions;

// A change to the structure of an image.
struct ImageEdit {
  enum Kind : uint8_t {
    kCreateSnapshot,
    kRevertSnapshot,
    kDeleteSnapshot,
    kAddBitmap,
    kRemoveBitmap,
    kClearBitmap,
    kEnableBitmap,
    kDisableBitmap,
    kGrowTo,
    kGrowBy,
    kRepair,
  };

  bool is_of_snapshot() const { return kind <= kDeleteSnapshot; }
  bool is_of_bitmap() const { return kind >= kAddBitmap && kind <= kDisableBitmap; }
  bool grows() const { return kind == kGrowTo || kind == kGrowBy; }
  // Whether it changes what the disk holds, which no client would expect.
  bool changes_content() const { return kind == kRevertSnapshot || kind == kRepair; }

  Kind kind = kRepair;
  std::string name{};
  uint64_t size = 0;  // For a new bitmap, this is its granularity, or 0 for the default.
};

struct EditResult {
  std::string format;
  uint64_t size = 0;  // That of a disk which has grown.
  CheckResult repair;
};

// Work on an image that may take hours.
struct JobRequest {
  enum Kind : uint8_t { kFlatten, kMove };

  Kind kind = kFlatten;
  uint64_t rate = 0;  // The most bytes to copy in a second, or 0 for no limit.
  FileId base{};      // For kFlatten, the backing file that stays, if any.

  // The rest is for kMove.
  std::string target{};  // An absolute path, or a remote name.
  std::string format{};  // If this is empty, the target's suffix decides, or else the image.
  std::map<std::string, std::string> format_options{};
  bool overwrite = false;
  std::shared_ptr<const Secret> passphrase{};  // That of an image which is encrypted.
};

// Is told how many bytes a job has copied, and of how many.
using JobProgress = std::function<void(uint64_t done, uint64_t total)>;

// What is to be seen of an image as it is at one moment.
struct ViewRequest {
  bool of_file = false;    // The image's own file, and not its disk.
  std::string snapshot{};  // An internal snapshot, and not the disk.
  // If the image has such an enabled bitmap, only what is dirty in it will be read.
  std::string bitmap{};
};

// A frozen view in a server, as a file.
class ServedView : public File {
 public:
  // Promises that nothing before `wanted_from` will be read again, and says how far the job is.
  virtual void note_progress(GuestOffset wanted_from, uint64_t done, uint64_t total) = 0;
};

// The running servers. Each call returns nothing for an image that none has open for writing, and
// may block.
class Servers {
 public:
  struct Wanted {
    const Location* location = nullptr;
    ViewRequest view{};
  };

  virtual ~Servers() = default;

  virtual std::optional<pid_t> writer_of(const Location& location) = 0;
  virtual std::optional<EditResult> edit(const Location& location, const ImageEdit& edit) = 0;
  // Returns false, and otherwise once the job has succeeded.
  virtual bool run(const Location& location, const JobRequest& request,
                   const JobProgress& progress) = 0;
  // Opens the images as they are now. Those of one server show the same moment. The only enabled
  // bitmap of each is the one that was asked for.
  virtual Task<std::vector<std::optional<OpenedImage>>> freeze(std::span<const Wanted> wanted,
                                                               const OpenOptions& options) = 0;
};

}  // namespace diskport
