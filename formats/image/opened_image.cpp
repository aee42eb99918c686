#include "formats/image/opened_image.h"

#include "formats/container/ovf.h"
#include "formats/image/container.h"
#include "formats/image/indexing.h"
#include "formats/image/keeping.h"
#include "formats/image/moved_images.h"
#include "formats/image/other_files.h"
#include "formats/image/registry.h"
#include "formats/image/restore_source.h"
#include "formats/image/servers.h"
#include "formats/image/top_file.h"
#include "io/async/runtime.h"
#include "io/base/error.h"
#include "io/base/heritage.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "io/crypto/digest.h"
#include "io/local/host_file.h"
#include "io/local/scratch_file.h"

namespace diskport {
namespace {

// A compressed file's chain was found without its footer, which may overrule its start.
Task<> require_same_backing(const ProbedFile& probed, const ImageFiles& files) {
  const ImageInfo whole = co_await probed.driver->read_info(files);
  if (whole.backing != probed.image_info.backing)
    fail(ENOTSUP, "{}: its first sector does not show which parent it has; decompress it",
         probed.name());
}

// Opens one file of a chain. If it is writable, that sets `image.top`, which gets the `backing`
// layers.
Task<OpenedParts> open_file(const ProbedFile& probed, const OpenOptions& options,
                            OpenSelection selection, Keyring& keyring, OpenedImage& image,
                            const std::vector<std::shared_ptr<Layer>>& backing) {
  ImageFiles files{
      .file = probed.stored, .named_files = probed.data_files, .header = probed.image_info.header};
  if (needs_index(probed)) {
    const IndexedFile indexed = co_await index_to_serve(probed, options);
    files = indexed.files(probed);
    image.damage = indexed.damage();
    image.may_have_wrong_bytes = indexed.may_have_wrong_bytes;
    if (probed.driver->traits().has_footer) co_await require_same_backing(probed, files);
    if (probed.was_probed && probed.driver == &raw_driver() && image.damage.empty() &&
        !probed.head.empty())
      require_content_of_raw_disk(probed.name(), probed.head, files.file->size(),
                                  probed.inner_suffix());
  }
  OpenContext context{.cache = Scheduler::current().runtime().cache,
                      .keyring = &keyring,
                      .mode = {.writable = probed.writable,
                               .salvage = options.salvage,
                               .was_probed = probed.was_probed,
                               .has_other_writer = options.file.locking == Locking::kForceShare,
                               .verifies = options.verifies},
                      .selection = std::move(selection)};
  if (!probed.writable) co_return co_await probed.driver->open(files, context);

  if (options.keeper != nullptr)
    context.safekeeping = arrange_safekeeping(probed, *options.keeper, options.file);
  const auto top = std::make_shared<TopFile>(TopFile{probed.driver, files, context, backing});
  if (probed.driver->traits().has_signature) {
    top->files.file = top->freezable = std::make_shared<FreezableFile>(files.file);
  } else if (probed.was_probed) {
    top->probed_raw_disk = probed.location;
  }
  OpenedParts opened = co_await top->open(context);
  top->files.header.reset();
  top->context.keyring = nullptr;
  top->context.cipher = opened.cipher;
  image.top = top;
  co_return opened;
}

uint64_t fingerprint_of_backing_files(const std::vector<ProbedFile>& probed_files) {
  std::string facts;
  for (const LocationPtr& location : locations_of({probed_files.begin() + 1, probed_files.end()})) {
    const FileStamp stamp = location->stamp();
    facts +=
        fmt::format("{} {} {}\n", location->canonical_name(), stamp.size, stamp.content_version);
  }
  return fingerprint_of(as_bytes(facts)) | 1;
}

// Notes what a job has to know of the files that the top file has been opened with.
void describe_files(const std::vector<ProbedFile>& probed_files, const OpenOptions& options,
                    TopFile& top) {
  top.location = probed_files.front().location;
  top.options = options;
  top.origin = probed_files.front().image_info.origin;
  top.own_files = files_of({probed_files.front()});
  for (size_t depth = 1; depth < probed_files.size(); ++depth) {
    const ProbedFile& probed = probed_files[depth];
    top.backing_files.push_back(
        {probed.location, probed.driver, probed_files[depth - 1].image_info.backing->name,
         files_of({probed}), probed.image_info.is_encrypted, probed.image_info.is_misread_by_qemu});
  }
}

Task<std::shared_ptr<Layer>> open_temporary_overlay(std::string name, uint64_t size,
                                                    bool is_secret) {
  std::optional<Heirloom> kept = inherited(name);
  std::shared_ptr<HostFile> file;
  Secret key = new_overlay_key(is_secret);
  if (kept) {
    file = std::make_shared<HostFile>(std::move(kept->fd), "the temporary overlay",
                                      HostFile::Syncs::kIgnored);
    key = Secret(as_bytes(kept->text));
  } else {
    file = make_scratch_file();
  }
  const int fd = file->fd();
  file = with_bequest(std::move(file), std::move(name), fd, std::string(as_text(key.bytes())));
  co_return co_await open_overlay(file, size, key);
}

void require_whole_image(const ProbedFile& probed, bool salvage) {
  if (!probed.image_info.is_lone_extent) return;
  const std::string cause = fmt::format(
      "{}: it is only an extent, so any other extents and any parent are left out", probed.name());
  if (!salvage)
    fail(ENOTSUP, "{}; give its descriptor, or {} to get what it has", cause, Remedy::kSalvage);
  log::warning("{}", cause);
}

Task<> require_bitmaps(const OpenedImage& image, const OpenSelection& selection,
                       const ProbedFile& top) {
  for (const std::string& name : selection.bitmaps) {
    if (image.bitmaps.contains(name)) continue;
    if (!top.image_info.backing) fail_for_missing_bitmap(top.name(), name);
    fail_as<MissingBitmap>(
        "{}: it has no bitmap \"{}\", and one of a backing file would miss its changes; {}, or "
        "take a full backup",
        top.name(), name, Remedy::kListBitmaps);
  }
  co_return;
}

// A VM may be waiting for the disk, and a backup that copies everything misses nothing.
void replace_inconsistent_bitmaps(Bitmaps& bitmaps, const std::string& image_name,
                                  Locking locking) {
  for (auto& [name, bitmap] : bitmaps) {
    if (bitmap) continue;
    bitmap = DirtyBitmap::all_dirty();
    // A mere look at an image may find the bitmap in use by its writer.
    if (locking == Locking::kOff) continue;
    log::warning(
        "{}: its bitmap \"{}\" is inconsistent, because the image was not closed cleanly, so it "
        "reports everything as dirty; after the next backup, {}",
        image_name, name, Remedy::kClearBitmap);
  }
}

}  // namespace

ImageInfo parts_of(const OpenedImage& image) {
  ImageInfo image_info;
  for (const PartDisk& part : image.parts)
    image_info.parts.push_back({part.name, part.disk->size(), part.is_disk});
  image_info.main_part = image.main_part;
  return image_info;
}

void fail_for_missing_part(const std::string& path, const std::string& part,
                           const std::vector<std::string>& names) {
  if (names.size() == 1 && names.front().empty())
    fail(ENOENT, "{}: it is a single disk and has no part \"{}\"; choose none", path, part);
  std::string offer;
  for (const std::string& name : names)
    offer += shell_word(name) == name ? fmt::format(" \"{}\"", name) : " " + shell_word(name);
  fail(ENOENT, "{}: it has no {}; {} choose one of:{}", path,
       part.empty() ? "main disk" : "part \"" + part + "\"", Remedy::kPart, offer);
}

Task<OpenedImage> open_image(const Location& location, const OpenOptions& options) {
  if (options.servers != nullptr) {
    const Servers::Wanted wanted{&location, {.snapshot = options.selection.snapshot}};
    const std::span<const Servers::Wanted> only(&wanted, 1);
    std::vector<std::optional<OpenedImage>> views = co_await options.servers->freeze(only, options);
    if (views.front()) co_return std::move(*views.front());
  }
  std::vector<ProbedFile> probed_files;
  co_await probe_chain(location, options, probed_files);
  if (!options.selection.snapshot.empty() && probed_files.front().driver->snapshots() == nullptr) {
    fail(ENOENT, "{}: only {} images have snapshots; {}", probed_files.front().name(),
         list_formats([](const Driver& driver) { return driver.snapshots() != nullptr; }),
         Remedy::kNoSnapshot);
  }
  if (!options.selection.bitmaps.empty() && options.temporary_overlay && options.file.writable) {
    fail(EINVAL, "{}: its bitmaps would miss the writes to a temporary overlay; {}",
         location.name(), Remedy::kReadOnly);
  }
  // For a compressed file this frees the decoder, before indexing needs the memory.
  probed_files.front().headers.reset();
  if (probed_files.front().driver->as_container() == nullptr) {
    Keyring keyring(options.passphrases);
    co_return co_await open_chain(probed_files, options, keyring);
  }
  if (!options.selection.bitmaps.empty())
    fail_for_missing_bitmap(location.name(), options.selection.bitmaps.front());
  const OpenedMembers members = co_await open_members(probed_files.front(), options);
  if (options.verifies && !options.salvage && members.damage.empty()) {
    CheckResult result;
    co_await verify_members(*members.set, VerifiedMembers::kData, result);
    if (result.corruptions != 0) {
      fail_as<DamagedArchive>("{}: damaged: {}; use another copy, or {} to take it as it is",
                              location.name(), result.messages.front(), Remedy::kSalvage);
    }
  }
  co_return co_await open_container(probed_files.front(), members);
}

std::vector<FileId> files_of(const TopFile& top) {
  std::vector<FileId> files = top.own_files;
  for (const BackingFile& backing : top.backing_files)
    files.insert(files.end(), backing.files.begin(), backing.files.end());
  return files;
}

Task<BackingChain> make_chain(std::vector<std::shared_ptr<Layer>> layers,
                              const OpenOptions& options, bool is_secret, std::string part) {
  const uint64_t size = layers.front()->size();
  if (options.temporary_overlay && options.file.writable) {
    const std::string name = fmt::format("overlay {} {}", options.overlay_name, part);
    std::shared_ptr<Layer> overlay = co_await open_temporary_overlay(name, size, is_secret);
    layers.insert(layers.begin(), std::move(overlay));
  }
  co_return BackingChain(std::move(layers), size,
                         options.salvage ? LostBytes::kReadAsZeros : LostBytes::kFail);
}

Task<OpenedImage> open_chain(const std::vector<ProbedFile>& probed_files,
                             const OpenOptions& options, Keyring& keyring) {
  for (const ProbedFile& probed : probed_files) require_whole_image(probed, options.salvage);
  if (options.selection.snapshot.empty()) require_no_leftover_of_move(probed_files.front().name());
  // The top file is opened last. Opening it for writing may change it, which must not happen if a
  // backing file then fails to open.
  OpenedImage image;
  image.driver = probed_files.front().driver;
  image.salvages = options.salvage;
  image.files = files_of(probed_files);
  if (options.verifies) image.locations = locations_of(probed_files);
  image.is_secret = has_secret_data(probed_files);
  const OpenSelection only_the_disk;
  std::vector<std::shared_ptr<Layer>> backing;
  for (size_t depth = 1; depth < probed_files.size(); ++depth) {
    const OpenedParts opened =
        co_await open_file(probed_files[depth], options, only_the_disk, keyring, image, backing);
    backing.push_back(opened.parts.front().layer);
  }
  std::shared_ptr<SourceLayer> restoring;
  if (is_unfinished_restore(probed_files.back().image_info)) {
    if (!options.restore_source) fail_as_unfinished(probed_files.back());
    restoring = co_await options.restore_source->layer_for(probed_files.back());
    backing.push_back(restoring);
  }
  const bool wants_bitmaps = image.driver->bitmaps() != nullptr &&
                             (probed_files.front().writable || options.selection.enabled_bitmaps);
  if (wants_bitmaps) image.beyond_bitmaps = fingerprint_of_backing_files(probed_files);
  const OpenedParts top =
      co_await open_file(probed_files.front(), options, options.selection, keyring, image, backing);
  if (image.top) {
    describe_files(probed_files, options, *image.top);
    image.top->restoring = restoring;
  }
  image.bitmaps = top.bitmaps;
  image.enabled_bitmaps = top.enabled_bitmaps;
  image.extras = top.extras;
  // Other programs may write to a raw data file without its image.
  if (wants_bitmaps && top.parts.front().layer->traits().maps_every_cluster)
    image.beyond_bitmaps = 0;
  replace_inconsistent_bitmaps(image.bitmaps, probed_files.front().name(), options.file.locking);

  image.main_part = top.main_part;
  const Disk::Holding holding = image.top ? Disk::Holding::kAlways : Disk::Holding::kIfWritable;
  for (const PartLayer& part : top.parts) {
    std::vector<std::shared_ptr<Layer>> layers = backing;
    layers.insert(layers.begin(), part.layer);
    BackingChain chain = co_await make_chain(std::move(layers), options, image.is_secret,
                                             probed_files.front().location->id() + " " + part.name);
    if (image.parts.size() == top.main_part) chain.enable_skip_map();
    image.parts.push_back({part.name, std::make_shared<Disk>(std::move(chain), holding),
                           part.is_disk, image.driver, part.snapshot_id});
  }
  if (const auto failure =
          co_await failure_of(require_bitmaps(image, options.selection, probed_files.front()))) {
    for (const PartDisk& part : image.parts) co_await part.disk->close();
    std::rethrow_exception(failure);
  }
  co_return image;
}

Task<uint64_t> count_lost_bytes(const Disk& disk) {
  uint64_t lost = 0;
  ChainExtents extents;
  for (uint64_t done = 0; done < disk.size();) {
    done += co_await disk.chain().walk(GuestOffset(done), disk.size() - done, extents);
    for (const ChainExtent& mapped : extents)
      lost += mapped.extent.kind == Extent::kLost ? mapped.extent.length : 0;
  }
  co_return lost;
}

Task<> warn_of_damage(const OpenedImage& image, const std::string& name, bool salvage) {
  if (image.damage.empty()) co_return;
  log::warning("{}: damaged: {}; {}what is missing {}", name, image.damage,
               image.may_have_wrong_bytes ? "any byte may be wrong, and " : "",
               salvage ? "reads as zeros"
                       : fmt::format("gives read errors ({} to recover all that is left)",
                                     Remedy::kSalvage));
  for (const PartDisk& part : image.parts) {
    const uint64_t size = part.disk->size();
    uint64_t lost = 0;
    try {
      lost = co_await count_lost_bytes(*part.disk);
    } catch (const Error& error) {
      log::warning("{}", error.what());
    }
    if (lost == 0) continue;
    log::warning("{}: {} has {} of its {} ({}%)", name, part.name.empty() ? "the disk" : part.name,
                 human_size(size - lost), human_size(size),
                 static_cast<int>(100.0L * (size - lost) / size));
  }
}

}  // namespace diskport
