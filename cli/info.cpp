#include <nlohmann/json.hpp>

#include "cli/command.h"
#include "cli/report.h"
#include "formats/commands/description.h"
#include "formats/image/chain.h"
#include "formats/image/datastores.h"
#include "formats/image/locate.h"

namespace diskport {
namespace {

class InfoCommand final : public OfflineCommand {
 public:
  std::string name() const override { return "info"; }
  std::string summary() const override {
    return "Describe an image and its backing chain, or an archive and its parts";
  }
  ProgressFlags progress_flags() const override { return ProgressFlags::kWithLetter; }

  void declare(Arguments& arguments) override {
    arguments.operand("PATH", path_, Arguments::kRequired, "The image or archive to describe");
    arguments.add(OptionSpecs{json_option(json_), format_option(options_),
                              index_directory_option(options_), key_file_option(options_),
                              passphrase_option(options_)});
    arguments.add(path_policy_options(options_));
  }

 private:
  // All that is shown is in the files, so a server that does not answer this user is no failure.
  std::optional<pid_t> server_of(const Location& location) {
    try {
      return servers()->writer_of(location);
    } catch (const Error& error) {
      log::debug("{}", error.what());
    }
    return std::nullopt;
  }

  // If a backing file cannot be opened, this prints the layers above it and then reports the error.
  Task<int> perform() override {
    options_.file.locking = Locking::kOff;  // Headers can be read while another program writes.
    const LocationPtr location = locate(path_, options_.paths.remote);
    if (const std::vector<std::string> snapshots = snapshots_in(*location); !snapshots.empty()) {
      Json report;
      report["filename"] = location->name();
      report["format"] = "datastore";
      for (const std::string& name : snapshots) report["backups"].emplace_back()["name"] = name;
      (json_ ? print_json : print_for_people)(report);
      co_return 0;
    }
    std::vector<ProbedFile> probed_files;
    const std::exception_ptr failure =
        co_await failure_of(probe_chain(*location, options_, probed_files));
    Json report;
    for (size_t depth = 0; depth < probed_files.size(); ++depth) {
      Json& info = depth == 0 ? report : report["backing-chain"].emplace_back();
      co_await describe_file(probed_files[depth], options_, info);
      if (depth + 1 < probed_files.size())
        info["full-backing-filename"] = probed_files[depth + 1].name();
    }
    if (const std::optional<pid_t> server = server_of(*location)) report["served-by-pid"] = *server;
    if (!probed_files.empty()) (json_ ? print_json : print_for_people)(report);
    if (failure) std::rethrow_exception(failure);
    if (report.contains("damage"))
      fail_as<DamagedArchive>("{}: damaged: {}", path_, report["damage"].get<std::string>());
    co_return 0;
  }

  StorageName path_;
  OpenOptions options_;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_info_command() { return std::make_unique<InfoCommand>(); }

}  // namespace diskport
