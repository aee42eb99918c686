#pragma once

#include "formats/block/backing_chain.h"
#include "formats/block/freezable_file.h"
#include "formats/driver/driver.h"
#include "formats/image/open_options.h"
#include "formats/image/signature_guard.h"

namespace diskport {

class SourceLayer;

struct BackingFile {
  LocationPtr location;
  const Driver* driver = nullptr;
  StorageName name;           // As the layer above records it.
  std::vector<FileId> files;  // It, and its data files.
  bool is_encrypted = false;
  bool is_misread_by_qemu = false;
};

// What it takes to open the file of a writable image again, with no name, lock or passphrase. A
// server may no longer have the rights with which it first opened it. A job changes it in place, so
// that the files which it replaces are closed even while clients stay.
struct TopFile {
  Task<OpenedParts> open(OpenContext how) const {
    ImageFiles guarded = files;
    if (probed_raw_disk)
      guarded.file = std::make_shared<SignatureGuard>(files.file, *probed_raw_disk);
    return driver->open(std::move(guarded), std::move(how));
  }

  BackingChain chain_on(std::shared_ptr<Layer> top) const {
    const uint64_t size = top->size();
    std::vector<std::shared_ptr<Layer>> layers = backing;
    layers.insert(layers.begin(), std::move(top));
    return {std::move(layers), size,
            context.mode.salvage ? LostBytes::kReadAsZeros : LostBytes::kFail};
  }

  const Driver* driver = nullptr;
  ImageFiles files;
  OpenContext context;
  std::vector<std::shared_ptr<Layer>> backing{};
  // The same as files.file, or null if the format has no tables.
  std::shared_ptr<FreezableFile> freezable{};
  LocationPtr probed_raw_disk{};  // This is set if its signature has to be guarded.

  // The rest is for jobs.
  LocationPtr location{};
  OpenOptions options{};
  std::string origin{};             // See CreateOptions::origin.
  std::vector<FileId> own_files{};  // The file, and its data file.
  std::vector<BackingFile> backing_files{};
  // While a restore is unfinished, this is the only backing layer, and has no backing file.
  std::shared_ptr<SourceLayer> restoring{};
};

}  // namespace diskport
