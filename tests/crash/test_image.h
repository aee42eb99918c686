#pragma once

#include "formats/block/disk.h"
#include "formats/driver/driver.h"
#include "tests/crash/simulated_disk.h"
#include "tests/support/helpers.h"

namespace diskport::test {

// An image to put to the test, and how qemu-img makes it.
struct Recipe {
  std::string name;
  std::string format;
  std::string options;
  bool has_backing = false;
  std::string then{};  // shell commands, run in the directory that holds `image` and `source.raw`
  uint64_t stride = 64 * kKiB;
  uint64_t cache_size = kDefaultCacheSize;
  std::string damage{};  // more commands, after which the image need not be readable
};

std::vector<Recipe> recipes();

// What a sector holds. Every version of every sector differs from all others.
using Version = uint32_t;
inline constexpr Version kZeros = 0;
inline constexpr Version kOriginal = 1;
inline constexpr Version kGarbage = UINT32_MAX;

// The sectors under test lie in a few windows, `stride` apart, so that they span several tables.
class TestImage {
 public:
  static constexpr size_t kWindowSectors = 128;
  static constexpr size_t kWindows = 3;
  static constexpr size_t kSectors = kWindows * kWindowSectors;

  struct Opened {
    std::shared_ptr<Disk> disk;
    OpenedParts contents;
  };

  explicit TestImage(Recipe recipe);

  const Recipe& recipe() const { return recipe_; }
  const Driver& driver() const;
  // The image, and its data file if it has one.
  const SimulatedDisk::Files& files() const { return files_; }
  const std::vector<Version>& original() const { return original_; }

  GuestOffset offset_of(size_t sector) const;
  static void stamp(GuestOffset offset, Version version, Bytes sectors);

  Task<Opened> open(std::shared_ptr<File> image, std::shared_ptr<File> data_file, bool writable,
                    OpenSelection selection = {}) const;
  Task<std::vector<Version>> read(std::shared_ptr<Layer> layer) const;
  Task<std::vector<Version>> read(Disk& disk, size_t first, size_t count) const;

  // Empty if qemu-img finds nothing worse than leaks and reads the same versions.
  std::string ask_qemu(const SimulatedDisk::Files& files, const std::vector<Version>& versions,
                       bool is_dirty) const;

 private:
  BackingChain chain_on(std::shared_ptr<Layer> layer) const;
  bool shell(const std::string& commands) const;
  ByteVector load(const std::string& name) const;
  void save(const std::string& name, ConstBytes bytes) const;

  const Recipe recipe_;
  const TemporaryDirectory directory_;
  SimulatedDisk::Files files_;
  std::shared_ptr<Layer> backing_;
  std::vector<Version> original_;
};

}  // namespace diskport::test
