#include "formats/jobs/conversion.h"

#include <fmt/format.h>

#include <map>
#include <set>

#include "formats/image/locate.h"
#include "formats/image/recognition.h"
#include "formats/image/registry.h"
#include "formats/jobs/copying.h"
#include "formats/jobs/target.h"
#include "io/async/scheduler.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "io/file/progress.h"
#include "io/local/new_directory.h"
#include "io/stream/stream_codec.h"

namespace diskport {
namespace {

namespace fs = std::filesystem;

// One part, and what becomes of it.
struct Output {
  PartInfo part;
  StorageName path;
  const Driver* format = nullptr;
  TargetPtr target{};
};

Task<> read_to_end(ConversionSource& source) {
  const uint64_t total = co_await source.bytes_to_read();
  Progress progress(source.name(), "verifying", total, std::chrono::seconds(1));
  for (;;) {
    progress.advance_to(source.bytes_read());
    const std::optional<Batch> batch = co_await source.next();
    if (!batch) break;
  }
  progress.finish();
}

class Converter {
 public:
  Converter(const Conversion& conversion, const ConversionSource::Request& request,
            ConversionSource& source)
      : conversion_(conversion),
        request_(request),
        source_(source),
        image_info_(source.image_info()),
        keyring_(conversion.open.passphrases) {}

  Task<ConversionResult> run() {
    const StorageName& target = conversion_.target;
    if (!conversion_.mapping.empty()) {
      plan_mapping();
    } else if (target != "-" && !names_remote(target) &&
               (target.with_secrets().ends_with('/') || names_directory(target))) {
      plan_directory();
    } else {
      plan_file();
    }
    const ChangeWatch watch(source_.locations());
    for (auto& entry : outputs_) {
      entry.second.target = co_await make_target(entry.second);
      source_.select(entry.first);
    }
    co_await verify_before_overwriting();
    const uint64_t total = co_await source_.bytes_to_read();
    Progress progress(source_.name(), "converting", total,
                      std::chrono::seconds(disk_count() != 0 ? 0 : 1));
    const Copying copying{.next = [this] { return source_.next(); },
                          .bytes_read = [this] { return source_.bytes_read(); },
                          .write = std::bind_front(&Converter::write, this),
                          .progress = &progress,
                          .rate = conversion_.rate};
    co_await copy_batches(copying);
    if (conversion_.open.file.locking != Locking::kForceShare && !is_served())
      watch.require_unchanged();
    for (const auto& entry : outputs_) co_await entry.second.target->close();
    progress.finish();
    co_return publish();
  }

 private:
  bool is_served() const { return source_.image() != nullptr && source_.image()->served; }

  ptrdiff_t disk_count() const {
    return std::ranges::count_if(outputs_,
                                 [](const auto& entry) { return entry.second.part.is_disk; });
  }

  size_t chosen_part() const {
    const std::string name = conversion_.volume.is_made() ? "" : conversion_.part;
    if (const std::optional<size_t> part = find_part(image_info_, name)) return *part;
    fail_for_missing_part(source_.name(), name, part_names(image_info_, false));
  }

  void plan_part(size_t index, const StorageName& target) {
    const PartInfo& part = image_info_.parts[index];
    const Driver* format = conversion_.format;
    if (format == nullptr && part.is_disk) format = format_by_suffix(target.shown());
    if (!outputs_.emplace(index, Output{part, target, format != nullptr ? format : &raw_driver()})
             .second)
      fail(EINVAL, "{}: its part {} is given twice; leave one out", source_.name(), part.name);
  }

  void plan_mapping() {
    std::set<std::string> targets;
    for (const auto& [name, target] : conversion_.mapping) {
      const std::optional<size_t> part = find_part(image_info_, name);
      if (!part) fail_for_missing_part(source_.name(), name, part_names(image_info_, false));
      std::error_code is_remote;
      if (!targets
               .insert(names_remote(target)
                           ? target.with_secrets()
                           : fs::weakly_canonical(fs::absolute(target.with_secrets()), is_remote)
                                 .native())
               .second)
        fail(EINVAL, "{}: it is the target of two parts; give each its own", target);
      plan_part(*part, target);
    }
    for (size_t index = 0; index < image_info_.parts.size(); ++index) {
      if (image_info_.parts[index].is_disk && !outputs_.contains(index))
        log::warning("{}: its disk {} has no target, and is left out", source_.name(),
                     image_info_.parts[index].name);
    }
  }

  void plan_file() {
    const size_t chosen = chosen_part();
    const PartInfo& part = image_info_.parts[chosen];
    plan_part(chosen, conversion_.target);
    if (conversion_.part.empty() &&
        std::ranges::count(image_info_.parts, true, &PartInfo::is_disk) > 1) {
      log::warning(
          "{}: only {} is converted; to get its other disks too, give a directory, as in DIR/",
          source_.name(), part.name);
    }
  }

  void plan_directory() {
    const Driver* disk_format = conversion_.format != nullptr ? conversion_.format : &raw_driver();
    std::set<std::string> names;
    for (size_t index = 0; index < image_info_.parts.size(); ++index) {
      if (!conversion_.part.empty() && index != chosen_part()) continue;
      const PartInfo& part = image_info_.parts[index];
      const Driver* format = part.is_disk ? disk_format : &raw_driver();
      const std::string name =
          part.is_disk ? fmt::format("{}.{}", volume_name_of_part(part.name), format->name())
                       : file_name_for(part.name);
      if (!names.insert(name).second)
        fail(EEXIST, "{}: two of its parts would be {}; convert them one by one", source_.name(),
             name);
      outputs_.emplace(index,
                       Output{part, fs::path(conversion_.target.with_secrets()) / name, format});
    }
    const std::string data_file(disk_format->traits().data_file_option);
    if (disk_count() > 1 && conversion_.create_options.format_options.contains(data_file))
      fail(EINVAL, "{} can serve only one disk; convert them one by one", data_file);
    directory_.emplace(conversion_.target.with_secrets());
  }

  Task<TargetPtr> make_target(const Output& output) {
    const bool is_raw = output.format == &raw_driver();
    const bool compresses = conversion_.compresses && (output.part.is_disk || !directory_);
    const auto can_compress = [](const Driver& driver) { return driver.traits().can_compress; };
    if (compresses && !can_compress(*output.format)) {
      fail(ENOTSUP, "{}: only {} images can be compressed; {}", output.path,
           list_formats(can_compress), Remedy::kOutputFormat);
    }
    NewImage image;
    image.spares_guests = is_served();
    image.path = output.path.with_secrets();
    image.size = is_raw ? output.part.size : align_up(output.part.size, kSectorSize);
    if (output.part.is_disk || !directory_) image.create_options = conversion_.create_options;
    image.create_options.keyring = &keyring_;
    image.overwrite = conversion_.overwrite;
    image.sources = source_.files();
    image.is_private = source_.is_secret() || !are_public_from(image.path, source_.locations());
    const Locking locking = conversion_.open.file.locking;
    const FileOptions file_options{
        .writable = true,
        .locking = locking == Locking::kForceShare ? Locking::kOn : locking,
        .cache = conversion_.cache};
    std::error_code ignored;
    if (conversion_.target == "-") {
      if (output.part.is_disk && isatty(STDOUT_FILENO) != 0)
        fail(EINVAL, "standard output is a terminal; redirect it, or give a file");
      if (fs::is_regular_file(path_of_descriptor(STDOUT_FILENO), ignored))
        require_other_than(image.sources, "/dev/stdout");
      if (source_.is_in_order()) co_return make_stdout_target();
      co_return co_await make_spooled_stdout_target(output.part.size);
    }
    if (fs::is_block_file(image.path, ignored) || names_remote(output.path)) {
      if (!is_raw)
        fail(EINVAL, "{}: a block device can take only a raw disk; give a file", output.path);
      co_return make_device_target(*locate(output.path, conversion_.open.paths.remote), image,
                                   file_options);
    }
    co_return co_await make_image_target(std::move(image), *output.format, file_options,
                                         compresses);
  }

  // Damage may show only at the end of the source, when the old disk would be gone.
  Task<> verify_before_overwriting() {
    if (source_.locations().empty()) co_return;
    bool overwrites_data = false;
    for (const auto& entry : outputs_) {
      if (!overwrites_data) overwrites_data = co_await entry.second.target->overwrites_data();
    }
    if (!overwrites_data) co_return;
    const std::unique_ptr<ConversionSource> again = co_await ConversionSource::open(request_);
    for (const auto& entry : outputs_) again->select(entry.first);
    const std::exception_ptr failure = co_await failure_of(read_to_end(*again));
    co_await again->close();
    if (failure) std::rethrow_exception(failure);
  }

  Task<> write(const Batch& batch) {
    std::map<size_t, std::vector<PartRange>> by_part;
    for (const PartRange& range : batch.ranges) by_part[range.part].push_back(range);
    std::vector<Task<>> writes;
    writes.reserve(by_part.size());
    for (const auto& entry : by_part)
      writes.push_back(outputs_.at(entry.first).target->write(entry.second));
    co_await when_all(writes);
  }

  ConversionResult publish() {
    ConversionResult result;
    for (const auto& [part, output] : outputs_) {
      output.target->publish();
      const bool has_format = output.part.is_disk || output.format != &raw_driver();
      result.outputs.push_back({output.part.name, output.path.shown(),
                                std::string(has_format ? output.format->name() : ""),
                                output.part.size});
    }
    if (const OpenedImage* image = source_.image()) {
      result.extras_left = image->extras;
      result.has_left_encryption =
          image->is_secret && !conversion_.create_options.format_options.contains("encrypt.format");
    }
    return result;
  }

  const Conversion& conversion_;
  const ConversionSource::Request& request_;
  ConversionSource& source_;
  const ImageInfo image_info_;
  Keyring keyring_;
  // This is declared before the outputs, because it can be removed only after they have gone.
  std::optional<NewDirectory> directory_;
  std::map<size_t, Output> outputs_;  // By the index of the part.
};

}  // namespace

Task<ConversionResult> convert(const Conversion& conversion) {
  ConversionSource::Request request;
  request.path = conversion.source;
  request.open = conversion.open;
  // The source may be opened twice, but a pipe or a user gives a passphrase once.
  request.open.passphrases.known = std::make_shared<std::vector<Secret>>();
  request.volume = conversion.volume;
  if (conversion.target == "-") {
    if (conversion.format != nullptr && conversion.format != &raw_driver())
      fail(EINVAL, "only a raw disk can go to standard output; give a file");
    conversion.create_options.require_all_taken("standard output");
    request.part_in_order = conversion.part;
  }
  const std::unique_ptr<ConversionSource> source = co_await ConversionSource::open(request);
  Converter converter(conversion, request, *source);
  ConversionResult result;
  const std::exception_ptr failure = co_await failure_of(assign(result, converter.run()));
  co_await source->close();
  if (failure) std::rethrow_exception(failure);
  co_return result;
}

}  // namespace diskport
