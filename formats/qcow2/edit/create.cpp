#include "formats/qcow2/edit/create.h"

#include "formats/qcow2/edit/resize.h"
#include "formats/qcow2/edit/rewrite.h"
#include "formats/qcow2/entries.h"
#include "formats/qcow2/luks.h"

namespace diskport::qcow2 {
namespace {

void require_compatible(bool holds, std::string_view rule) {
  if (!holds) fail(EINVAL, "{}", rule);
}

// Takes an option that is a power of two, and returns its base-2 logarithm.
uint32_t take_exponent(CreateOptions& create_options, const std::string& key, uint64_t fallback,
                       uint64_t min, uint64_t max) {
  const uint64_t value = create_options.take(
      key, fallback, [=](const std::string& text) { return parse_power_of_two(text, min, max); });
  return static_cast<uint32_t>(std::countr_zero(value));
}

// Takes an option that is one of `words`. The first is the default.
std::string take_word(CreateOptions& create_options, const std::string& key,
                      std::initializer_list<std::string_view> words) {
  Choices<std::string> choices;
  for (const std::string_view word : words) choices.emplace_back(word, word);
  return create_options.take_choice(key, choices.front().second, choices);
}

Header take_header(CreateOptions& create_options) {
  Header header;
  header.magic = kMagic;
  header.size = create_options.size;
  header.version = create_options.take_choice<uint32_t>(
      "compat", 3, {{"1.1", 3}, {"v3", 3}, {"0.10", 2}, {"v2", 2}});
  header.cluster_bits =
      take_exponent(create_options, "cluster_size", 64 * kKiB, kSectorSize, 2 * kMiB);
  header.refcount_order = take_exponent(create_options, "refcount_bits", 16, 1, 64);
  if (create_options.take_switch("lazy_refcounts")) header.compatible_features |= kLazyRefcounts;
  if (create_options.take_switch("extended_l2")) header.incompatible_features |= kExtendedL2;
  if (create_options.take_switch("data_file_raw")) header.autoclear_features |= kRawDataFile;
  const bool is_zstd = take_word(create_options, "compression_type", {"zlib", "zstd"}) == "zstd";
  if (is_zstd) header.incompatible_features |= kHasCompressionType;
  // The one later field is the compression type, padded to 8 bytes.
  if (header.version == 3)
    header.later_fields = {is_zstd ? uint8_t{1} : uint8_t{0}, 0, 0, 0, 0, 0, 0, 0};
  header.crypt_method =
      create_options.take_choice<uint32_t>("encrypt.format", 0, {{"luks", 2}, {"aes", 1}});

  const std::string data_file = create_options.take<std::string>("data_file", "", std::identity());
  header.set_extension(ExtensionType::kDataFileName, as_bytes(data_file));
  if (!data_file.empty()) header.incompatible_features |= kExternalDataFile;
  if (create_options.backing) {
    header.backing_name = create_options.backing->name.with_secrets();
    header.set_extension(ExtensionType::kBackingFormat, as_bytes(create_options.backing->format));
  }

  require_compatible(
      header.version == 3 || ((header.incompatible_features | header.compatible_features) == 0 &&
                              header.refcount_order == kVersion2RefcountOrder),
      "lazy_refcounts, extended_l2, refcount_bits, compression_type and data_file need compat=1.1");
  require_compatible(
      !header.has_incompatible(kExtendedL2) || header.cluster_bits >= kMinExtendedL2ClusterBits,
      "extended_l2 needs a cluster_size of at least 16k");
  require_compatible(!header.has_raw_data_file() || (!data_file.empty() && !create_options.backing),
                     "data_file_raw needs data_file and no backing file");
  return header;
}

LuksOptions take_luks_options(CreateOptions& create_options) {
  const auto key_size = create_options.take_choice<size_t>(
      "encrypt.cipher-alg", 32, {{"aes-256", 32}, {"aes-192", 24}, {"aes-128", 16}});
  const std::string chaining =
      take_word(create_options, "encrypt.cipher-mode", {"xts", "cbc", "ctr"});
  const std::string iv =
      take_word(create_options, "encrypt.ivgen-alg", {"plain64", "plain", "essiv"});
  const std::string iv_hash =
      take_word(create_options, "encrypt.ivgen-hash-alg", {"sha256", "md5"});
  LuksOptions luks_options;
  luks_options.cipher = {"aes", chaining + "-" + iv + (iv == "essiv" ? ":" + iv_hash : "")};
  luks_options.key_size = key_size * (chaining == "xts" ? 2 : 1);
  luks_options.hash =
      take_word(create_options, "encrypt.hash-alg",
                {"sha256", "sha1", "sha224", "sha384", "sha512", "ripemd160", "md5"});
  luks_options.unlock_time = std::chrono::milliseconds(create_options.take<uint64_t>(
      "encrypt.iter-time", 2000,
      [](const std::string& text) { return parse_number(text, 1, 60'000); }));
  return luks_options;
}

// Writes L2 tables, starting at `tables`, that map the whole disk to the clusters starting at
// `storage`. Also writes the L1 entries for those tables.
Task<> map_every_cluster(File& file, const Header& header, HostOffset tables, HostOffset storage) {
  const L2Codec codec(header);
  const uint64_t cluster_size = header.cluster_size();
  Cluster cluster{.storage = {storage, cluster_size}, .is_copied = true};
  if (header.backing_name.empty()) {
    // Zeros in the file would decrypt to noise, so encrypted clusters are marked as zeros instead.
    (header.encryption() == Encryption::kNone ? cluster.data : cluster.zeros) =
        codec.all_subclusters();
  }
  std::vector<Be64> l1;
  for (uint64_t offset = 0; offset < header.size; tables += cluster_size) {
    std::vector<Be64> l2;
    for (; offset < header.size && l2.size() < cluster_size / sizeof(Be64);
         offset += cluster_size) {
      const L2Words words = codec.encode(cluster);
      l2.emplace_back(words.descriptor);
      if (codec.words_per_entry() == 2) l2.emplace_back(words.bitmap);
      cluster.storage.offset += cluster_size;
    }
    co_await file.write(tables, bytes_of_array(l2));
    l1.emplace_back(tables.value() | kCopied);
  }
  co_await file.write(header.l1_table().offset, bytes_of_array(l1));
}

}  // namespace

// The file holds the header, the L1 table, and then any LUKS header, L2 tables and data, in that
// order. The refcounts are built last, by counting the references in the finished image.
Task<> create_image(File& file, CreateOptions create_options) {
  Header header = take_header(create_options);
  header.set_extension(ExtensionType::kOrigin, as_bytes(create_options.origin));
  const LuksOptions luks_options =
      header.encryption() == Encryption::kLuks ? take_luks_options(create_options) : LuksOptions();
  const Preallocation preallocation = create_options.take_preallocation();
  create_options.require_all_taken("qcow2");
  const bool is_mapped = preallocation != Preallocation::kOff || header.has_raw_data_file();
  require_compatible(!is_mapped || !create_options.backing || header.has_incompatible(kExtendedL2),
                     "preallocation over a backing file needs extended_l2=on");
  require_compatible(!is_mapped || header.encryption() == Encryption::kNone || header.version == 3,
                     "preallocation with encryption needs compat=1.1");

  const uint64_t cluster_size = header.cluster_size();
  header.l1_entries = l1_entries_for(header, header.size, file);
  header.l1_offset = cluster_size;
  HostOffset end = header.l1_table().end().aligned_up(cluster_size);
  if (header.encryption() == Encryption::kLuks) {
    const ByteVector luks = make_luks_header(
        luks_options, create_options.keyring->choose(file.name()).bytes(), file.name());
    const std::array<Be64, 2> place{end.value(), luks.size()};
    header.set_extension(ExtensionType::kEncryptionHeader, bytes_of(place));
    co_await file.write(end, luks);
    end = (end + luks.size()).aligned_up(cluster_size);
  }
  const HostOffset tables = end;
  if (is_mapped) end += header.l1_entries * cluster_size;
  co_await file.resize(end.value(), AllocationMode::kSparse);
  if (create_options.data_file != nullptr) {
    co_await preallocate(*create_options.data_file, header.size, preallocation);
    co_await create_options.data_file->sync();
  } else if (is_mapped) {
    co_await preallocate(file, end.value() + align_up(header.size, cluster_size), preallocation);
  }
  if (is_mapped)
    co_await map_every_cluster(file, header, tables,
                               create_options.data_file != nullptr ? HostOffset(0) : end);
  co_await write_header(file, header);
  co_await rebuild_refcounts(file, header);
}

}  // namespace diskport::qcow2
