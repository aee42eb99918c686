#include "formats/qcow2/overlay.h"

#include "formats/block/data_cipher.h"
#include "formats/qcow2/open.h"
#include "formats/qcow2/qcow2_driver.h"
#include "io/async/runtime.h"
#include "io/async/scheduler.h"
#include "io/crypto/digest.h"

namespace diskport::qcow2 {
namespace {

std::shared_ptr<const DataCipher> overlay_cipher(const File& file, const Secret& key) {
  const CipherName name{"aes", "xts-plain64"};
  return std::make_shared<DataCipher>(
      std::make_unique<SectorCipher>(name, key.bytes(), file.name()),
      DataCipher::Tweak::kHostOffset);
}

}  // namespace

Secret overlay_key(bool is_secret) {
  constexpr size_t kXtsKeySize = 64;
  Secret key(is_secret ? kXtsKeySize : 0);
  if (is_secret) fill_with_random(key.bytes());
  return key;
}

Task<std::shared_ptr<Layer>> open_overlay(std::shared_ptr<File> file, uint64_t size,
                                          const Secret& key) {
  CreateOptions create_options;
  create_options.size = align_up(size, kSectorSize);
  create_options.backing = NamedFile{"source", ""};
  // With subclusters of 4 KiB, a guest's usual writes copy nothing from the layers below. Only a
  // disk of 1 PiB or more needs larger clusters, to keep its L1 table within the limit.
  create_options.format_options["extended_l2"] = "on";
  create_options.format_options["cluster_size"] = size < kMiB * kGiB ? "128k" : "2M";
  const bool is_new = file->size() == 0;
  if (is_new) co_await driver().create(*file, create_options);
  const ImageFiles files{.file = file};
  OpenContext context{.cache = Scheduler::current().runtime().cache,
                      .mode = {.writable = true, .follows_writer = !is_new}};
  if (key.size() != 0) context.cipher = overlay_cipher(*file, key);
  const OpenedParts overlay = co_await open_parts(files, context);
  co_return overlay.parts.front().layer;
}

}  // namespace diskport::qcow2
