// This is the only file that includes CLI11, which is slow to compile.
#include <CLI/CLI.hpp>

#include "cli/advice.h"
#include "cli/command.h"
#include "cli/progress_style.h"
#include "cli/remedies.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "server/process/keeper.h"
#include "server/process/preparation.h"
#include "server/program/succession.h"

namespace diskport {
namespace {

std::vector<std::unique_ptr<Command>> all_commands() {
  std::vector<std::unique_ptr<Command>> commands;
  for (const auto make :
       {make_serve_command,   make_reload_command,   make_upgrade_command,    make_attach_command,
        make_detach_command,  make_ls_command,       make_cp_command,         make_mount_command,
        make_umount_command,  make_list_command,     make_disconnect_command, make_info_command,
        make_volumes_command, make_convert_command,  make_backup_command,     make_flatten_command,
        make_move_command,    make_check_command,    make_index_command,      make_create_command,
        make_resize_command,  make_snapshot_command, make_bitmap_command})
    commands.push_back(make());
  return commands;
}

// Returns the arguments in the reverse order, as CLI11 takes them. "--flag=" becomes two words, or
// CLI11 would take the next argument for its value.
std::vector<std::string> words_for_parser(std::span<const std::string_view> arguments) {
  std::vector<std::string> words;
  bool are_flags = true;
  for (const std::string_view word : arguments) {
    are_flags &= word != "--";
    if (are_flags && word.starts_with("--") && word.find('=') == word.size() - 1) {
      words.emplace_back(word.substr(0, word.size() - 1));
      words.emplace_back();
    } else {
      words.emplace_back(word);
    }
  }
  // A last "--" ends no list of flags, but CLI11 would leave the command at it.
  if (!words.empty() && words.back() == "--") words.pop_back();
  std::ranges::reverse(words);
  return words;
}

std::vector<std::string> long_flags_of(const CLI::App& command) {
  std::vector<std::string> flags;
  for (const CLI::Option* option : command.get_options()) {
    for (const std::string& name : option->get_lnames()) flags.push_back("--" + name);
  }
  return flags;
}

[[noreturn]] void refuse(const CLI::App& app, const CLI::ParseError& error) {
  const std::vector<std::string> unexpected = app.remaining(/*recurse=*/true);
  if (!app.get_subcommands().empty()) {
    const CLI::App& command = *app.get_subcommands().front();
    fail(EINVAL, "{}; {}", safe_to_quote(error.what()),
         advice_on(command.get_name(), unexpected, long_flags_of(command)));
  }
  std::vector<std::string> known = long_flags_of(app);
  for (const CLI::App* command : app.get_subcommands({})) known.push_back(command->get_name());
  fail(EINVAL, "{}; {}", safe_to_quote(error.what()), advice_on("", unexpected, known));
}

int parse_and_run(int argc, const char* const* argv) {
  CLI::App app("diskport serves VM images, backups and saved guests as NBD block devices.",
               "diskport");
  app.set_version_flag("-V,--version", "diskport " DISKPORT_VERSION);
  app.require_subcommand(0, 1);
  app.get_formatter()->column_width(34);
  bool verbose = false;
  bool is_quiet = false;
  std::string progress;
  const auto commands = all_commands();
  for (const auto& command : commands) {
    CLI::App& subcommand = *app.add_subcommand(command->name(), command->summary());
    subcommand.set_version_flag("-V,--version", app.version());
    Arguments arguments(subcommand);
    command->declare(arguments);
    if (const auto flags = command->progress_flags(); flags != Command::ProgressFlags::kNone) {
      subcommand
          .add_flag(flags == Command::ProgressFlags::kWithLetter ? "-p,--progress" : "--progress",
                    progress,
                    "Show the progress from the start; --progress=json does so for scripts")
          ->multi_option_policy(CLI::MultiOptionPolicy::TakeLast);
      arguments.add(switch_option("quiet", 'q', is_quiet, "Show only warnings and errors"));
    }
    arguments.add(switch_option("verbose", 'v', verbose, "Log debugging messages"));
  }
  app.footer(
      "Run `diskport help COMMAND` for the flags of a command, or `man diskport` for the manual.");
  std::vector<std::string_view> words(argv + 1, argv + argc);
  if (!words.empty() && words.front() == "help") {
    words.erase(words.begin());
    words.emplace_back("--help");
  }
  try {
    app.parse(words_for_parser(words));
  } catch (const CLI::Success& help) {
    return app.exit(help);
  } catch (const CLI::ParseError& error) {
    refuse(app, error);
  }
  choose_progress_style(progress, is_quiet);
  if (verbose) log::set_threshold(log::Level::kDebug);
  for (const auto& command : commands) {
    CLI::App& parsed = *app.get_subcommand(command->name());
    if (!parsed.parsed()) continue;
    word_remedies_as_flags(long_flags_of(parsed));
    return command->run(Arguments(parsed));
  }
  fmt::print(stderr, "{}", app.help());
  return 1;
}

}  // namespace

void Arguments::add(const OptionSpec& spec) {
  const std::string names =
      fmt::format("{}--{}", spec.letter != 0 ? fmt::format("-{},", spec.letter) : "", spec.name);
  if (spec.kind == OptionSpec::kSwitch) {
    app_.add_flag_callback(names, [spec] { spec.set("on"); }, spec.help)->disable_flag_override();
    return;
  }
  const auto set_each = [spec](const CLI::results_t& values) {
    try {
      for (const std::string& value : values) spec.take(value);
    } catch (const Error& error) {
      fail(error.code(), "--{}: {}", spec.name, error.what());
    }
    return true;
  };
  app_.add_option(names, CLI::callback_t(set_each), spec.help)
      ->type_name(spec.value_name)
      ->multi_option_policy(CLI::MultiOptionPolicy::TakeAll);
}

void Arguments::operand(const std::string& name, StorageName& target, Need need,
                        const std::string& help) {
  const auto take = [&target](const std::string& word) { target = word; };
  app_.add_option_function<std::string>(name, take, help)
      ->type_name("")
      ->required(need == kRequired);
}

void Arguments::operand(const std::string& name, std::string& target, Need need,
                        const std::string& help) {
  const auto take = [&target, name](const std::string& word) {
    if (safe_to_quote(word) != word)
      fail(EINVAL, "{} cannot be a URL; check the order of the operands", name);
    target = word;
  };
  app_.add_option_function<std::string>(name, take, help)
      ->type_name("")
      ->required(need == kRequired);
}

void Arguments::operands(const std::string& name, std::vector<StorageName>& target,
                         const std::string& help) {
  const auto take = [&target](const CLI::results_t& words) {
    target.assign(words.begin(), words.end());
  };
  app_.add_option_function<CLI::results_t>(name, take, help)->type_name("");
}

std::vector<std::string> Arguments::given() const {
  std::vector<std::string> names;
  for (const CLI::Option* option : app_.get_options()) {
    if (option->count() != 0 && option->nonpositional())
      names.push_back(option->get_lnames().front());
  }
  return names;
}

std::vector<std::string> Arguments::given_as_words() const {
  std::vector<std::string> words;
  for (const std::string& name : given()) {
    const CLI::Option& option = *app_.get_option("--" + name);
    for (const std::string& value : option.results())
      words.push_back(option.get_expected_max() == 0 ? "--" + name
                                                     : fmt::format("--{}={}", name, value));
  }
  return words;
}

int run_command_line(int argc, const char* const* argv) {
  prepare_process();
  log::start();
  try {
    if (const auto keeper_code = run_if_keeper({argv, static_cast<size_t>(argc)}))
      return *keeper_code;
    note_start({argv, static_cast<size_t>(argc)});
    const int exit_code = parse_and_run(argc, argv);
    fall_back("the new program has ended at its start");
    if (std::fflush(stdout) != 0) fail_system(errno, "cannot write the output");
    return exit_code;
  } catch (const Interrupted& interruption) {
    die_of(interruption.signal);
  } catch (const std::bad_alloc&) {
    fall_back("the new program is out of memory");
    log::error("out of memory; lower --cache-size, or raise the process's memory limit");
  } catch (const std::exception& error) {
    fall_back(error.what());
    if (kind_of_start() == StartKind::kRehearsal) {
      fmt::print(stderr, "{}\n", printable(error.what()));
    } else {
      log::error("{}", error.what());
    }
  }
  return 1;
}

}  // namespace diskport
