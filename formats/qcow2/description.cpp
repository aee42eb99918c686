#include "formats/qcow2/description.h"

#include <nlohmann/json.hpp>

#include "formats/qcow2/bitmap_directory.h"
#include "formats/qcow2/luks.h"
#include "formats/qcow2/snapshot_table.h"
#include "io/base/text.h"

namespace diskport::qcow2 {
namespace {

void describe_luks(const LuksHeader& luks, Json& encrypt) {
  const CipherName name = luks.cipher();
  const std::vector<std::string_view> mode = split(name.mode, "-:");
  encrypt["format"] = "luks";
  // The name gives the key's length in bits. An XTS key is two keys of the cipher.
  encrypt["cipher-alg"] =
      fmt::format("{}-{}", name.cipher, luks.key_size * (name.mode.starts_with("xts") ? 4 : 8));
  const std::array keys{"cipher-mode", "ivgen-alg", "ivgen-hash-alg"};
  for (size_t index = 0; index < std::min(mode.size(), keys.size()); ++index)
    encrypt[keys[index]] = mode[index];
  encrypt["hash-alg"] = luks.hash();
  encrypt["uuid"] = up_to_nul(as_text(luks.uuid));
  encrypt["payload-offset"] = luks.payload_sector * kSectorSize;
  encrypt["detached-header"] = false;
  encrypt["master-key-iters"] = luks.key_digest_iterations.value();
  for (const LuksSlot& slot : luks.slots) {
    Json& entry = encrypt["slots"].emplace_back();
    entry["active"] = slot.is_active();
    entry["key-offset"] = slot.material_sector * kSectorSize;
    if (!slot.is_active()) continue;
    entry["iters"] = slot.iterations.value();
    entry["stripes"] = slot.stripes.value();
  }
}

void describe_features(const Header& header, Json& data) {
  data["compat"] = header.version == 2 ? "0.10" : "1.1";
  data["compression-type"] = header.compression() == Compression::kZstd ? "zstd" : "zlib";
  data["refcount-bits"] = 1U << header.refcount_order;
  if (header.version == 2) return;
  data["lazy-refcounts"] = header.has_lazy_refcounts();
  data["corrupt"] = header.has_incompatible(kCorrupt);
  data["extended-l2"] = header.has_incompatible(kExtendedL2);
  if (!header.has_incompatible(kExternalDataFile)) return;
  data["data-file"] = safe_to_quote(as_text(header.extension(ExtensionType::kDataFileName)));
  data["data-file-raw"] = header.has_raw_data_file();
}

}  // namespace

Task<> describe_snapshots(File& file, Json& list) {
  constexpr uint64_t kBillion = 1'000'000'000;
  constexpr size_t kIcountField = 2;  // in the extra data; all ones if there is no count
  const Header header = co_await read_header(file);
  const SnapshotTable table = co_await read_snapshot_table(file, header);
  list = Json::array();
  for (const Snapshot& snapshot : table.snapshots) {
    Json& entry = list.emplace_back();
    entry["id"] = snapshot.id;
    entry["name"] = snapshot.name;
    entry["disk-size"] = snapshot.disk_size(header);
    entry["vm-state-size"] = snapshot.vm_state_size();
    entry["date-sec"] = snapshot.date_seconds.value();
    entry["date-nsec"] = snapshot.date_nanoseconds.value();
    entry["vm-clock-sec"] = snapshot.guest_nanoseconds / kBillion;
    entry["vm-clock-nsec"] = snapshot.guest_nanoseconds % kBillion;
    if (const auto extra = array_in<Be64>(snapshot.extra);
        extra.size() > kIcountField && extra[kIcountField] != UINT64_MAX) {
      entry["icount"] = extra[kIcountField].value();
    }
  }
}

Task<> describe_bitmaps(File& file, bool is_being_written, Json& list) {
  const Header header = co_await read_header(file);
  const BitmapDirectory directory = co_await read_bitmap_directory(file, header);
  list = Json::array();
  for (const Bitmap& bitmap : directory.bitmaps) {
    Json& entry = list.emplace_back();
    entry["name"] = bitmap.name;
    entry["granularity"] = bitmap.granularity();
    entry["flags"] = Json::array();
    if (bitmap.has(Bitmap::kInUse)) entry["flags"].push_back("in-use");
    if (bitmap.has(Bitmap::kEnabled)) entry["flags"].push_back("auto");
    if (bitmap.has(Bitmap::kInUse) && !is_being_written) entry["inconsistent"] = true;
  }
}

Task<> describe_image(File& file, bool is_being_written, Json& info) {
  const Header header = co_await read_header(file);
  info["cluster-size"] = header.cluster_size();
  info["dirty-flag"] = header.has_incompatible(kDirty);
  if (header.encryption() != Encryption::kNone) info["encrypted"] = true;
  if (header.snapshot_count != 0) co_await describe_snapshots(file, info["snapshots"]);
  info["format-specific"]["type"] = "qcow2";
  Json& data = info["format-specific"]["data"];
  describe_features(header, data);
  if (header.has_autoclear(kBitmapsConsistent))
    co_await describe_bitmaps(file, is_being_written, data["bitmaps"]);
  if (header.encryption() == Encryption::kLegacyAes) data["encrypt"]["format"] = "aes";
  if (header.encryption() == Encryption::kLuks) {
    const LuksHeader luks = co_await read_luks_header(file, header);
    describe_luks(luks, data["encrypt"]);
  }
}

}  // namespace diskport::qcow2
