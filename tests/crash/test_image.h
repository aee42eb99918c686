#pragma once

#include "formats/block/disk.h"
#include "formats/driver/driver.h"
#include "formats/image/opened_image.h"
#include "tests/crash/simulated_disk.h"
#include "tests/support/helpers.h"

namespace diskport::test {

// Says how qemu-img makes an image for a test.
struct Recipe {
  std::string name;
  std::string format;
  std::string options;
  bool has_backing = false;
  std::string then{};  // Shell commands to run next, beside the files `image` and `source.raw`.
  uint64_t stride = 64 * kKiB;
  uint64_t cache_size = kDefaultCacheSize;
  std::string damage{};  // More commands, after which the image need not be readable.
};

std::vector<Recipe> recipes();

// Identifies what a sector holds. A sector is filled with its own number and its version, so one
// that is misplaced or partly written reads as kGarbage.
using Version = uint32_t;
inline constexpr Version kZeros = 0;
inline constexpr Version kOriginal = 1;
inline constexpr Version kGarbage = UINT32_MAX;

// An image made from a Recipe. Tests use only a few windows of its disk, which are `stride`
// bytes apart so that different tables map them. Sectors are numbered through the windows.
class TestImage {
 public:
  static constexpr size_t kWindowSectors = 128;
  static constexpr size_t kWindows = 3;
  static constexpr size_t kSectors = kWindows * kWindowSectors;

  struct Opened {
    std::shared_ptr<Disk> disk;
    OpenedParts contents;
    OpenedImage image;  // The same disk, as a server would hold it.
  };

  explicit TestImage(Recipe recipe);

  const Recipe& recipe() const { return recipe_; }
  const Driver& driver() const;
  // Returns the image's file, and its data file if it has one.
  const SimulatedDisk::Files& files() const { return files_; }
  // Returns the version of each sector before any test has written to it.
  const std::vector<Version>& original() const { return original_; }

  GuestOffset offset_of(size_t sector) const;
  // Fills `sectors` with what that version of the disk holds from `offset` on.
  static void stamp(GuestOffset offset, Version version, Bytes sectors);

  Task<Opened> open(std::shared_ptr<File> image, std::shared_ptr<File> data_file, bool writable,
                    OpenSelection selection = OpenSelection(),
                    Safekeeping safekeeping = Safekeeping()) const;
  // Does the keeper's work.
  Task<> recover(const SimulatedDisk& storage, const JournalContents& journal) const;
  Task<std::vector<Version>> read(BackingChain chain) const;
  Task<std::vector<Version>> read(Disk& disk, size_t first, size_t count) const;

  // Returns "" if qemu-img finds nothing worse than leaks and reads the same versions, and
  // otherwise what it found. A dirty image is repaired first.
  std::string ask_qemu(const SimulatedDisk::Files& files, const std::vector<Version>& versions,
                       bool is_dirty) const;

 private:
  bool shell(const std::string& commands) const;
  ByteVector load(const std::string& name) const;
  void save(const std::string& name, ConstBytes bytes) const;

  const Recipe recipe_;
  const TemporaryDirectory directory_;
  SimulatedDisk::Files files_;
  LocationPtr location_;
  std::shared_ptr<Layer> backing_;
  std::vector<Version> original_;
};

}  // namespace diskport::test
