#pragma once

#include <nlohmann/json.hpp>

#include "formats/block/backing_chain.h"
#include "formats/driver/driver.h"
#include "tests/support/helpers.h"
#include "tests/unit/formats/stored_bytes.h"

namespace diskport::test {

// An archive in memory that its driver has scanned. Each method opens it anew.
class ScannedArchive {
 public:
  // What read() returns in place of bytes that damage has taken.
  static constexpr std::string_view kLost = "(lost)";

  ScannedArchive(const Driver& driver, std::string_view bytes, bool salvage = false)
      : driver_(driver), files_{.file = file_holding(bytes)}, salvage_(salvage) {
    files_.index = std::make_shared<IndexFile>(std::make_shared<MemoryFile>(), HostOffset(0));
    files_.scan = runner_.run(driver_.scan(*files_.file, *files_.index, salvage));
  }

  const std::string& damage() const { return files_.scan.damage; }
  bool damage_mentions(std::string_view words) const {
    return damage().find(words) != std::string::npos;
  }

  ImageInfo info() { return runner_.run(driver_.read_info(files_)); }

  Json facts() {
    Json description;
    runner_.run(driver_.describe(files_, false, description));
    return description["format-specific"]["data"];
  }

  // Returns a range of the named part, by default all of it, or kLost.
  std::string read(std::string_view name, uint64_t offset = 0, uint64_t length = UINT64_MAX) {
    const OpenContext context{.cache = runner_.runtime.cache, .mode = {.salvage = salvage_}};
    const OpenedParts opened = runner_.run(driver_.open(files_, context));
    for (const PartLayer& part : opened.parts) {
      if (part.name != name) continue;
      const BackingChain chain({part.layer}, part.layer->size());
      ByteVector bytes(std::min(length, chain.size() - offset), 0xee);
      const int error = runner_.error_of(chain.read(GuestOffset(offset), bytes));
      return std::string(error == EIO ? kLost : as_text(bytes));
    }
    fail(ENOENT, "the archive has no part {}", name);
  }

 private:
  TestRuntime runner_{Aio::kThreads, kDefaultCacheSize, 0};
  const Driver& driver_;
  ImageFiles files_;
  const bool salvage_;
};

}  // namespace diskport::test
