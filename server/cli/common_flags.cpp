#include "server/cli/common_flags.h"

namespace diskport {

void declare_open_flags(Arguments& arguments, OpenOptions& options) {
  arguments.choice("-f,--format", format_choices(), options.format,
                   "The format, if it is not to be recognised by content");
  arguments.option(
      "--allow-path", "DIR",
      [&](const std::string& path) { options.paths.allowed_folders.push_back(parse_folder(path)); },
      "Follow backing and data files below this folder (repeatable)");
  arguments.flag("--confine", options.paths.confine,
                 "Follow no other backing file outside the image's folder");
}

void ServingFlags::declare(Arguments& arguments, Settings& settings) {
  arguments.flag("-r,--read-only", read_only_, "Refuse writes");
  declare_open_flags(arguments, share_.open);
  arguments.option(
      "-o,--offset", "SIZE",
      [this](const std::string& size) { share_.exported.offset = parse_size(size); },
      "Start the export this far into the disk");
  arguments.choice("--cache", cache_choices(), share_.open.file.cache,
                   "Use of the host's page cache (writeback)");
  arguments.option(
      "--cache-size", "SIZE",
      [&](const std::string& size) { settings.cache_size = parse_cache_size(size); },
      "Memory for tables and decoded data (256M)");
  arguments.choice("--aio", aio_choices(), settings.aio, "How to wait for the disk (io_uring)");
  arguments.choice("--discard", discard_choices(), share_.exported.discard,
                   "Whether trimming frees storage (unmap)");
  arguments.choice("--detect-zeroes", detect_zeroes_choices(), share_.exported.detect_zeroes,
                   "Turn writes of zeros into zeroing (off)");
}

ShareSettings ServingFlags::share() const {
  ShareSettings share = share_;
  share.open.file.writable = !read_only_;
  return share;
}

}  // namespace diskport
