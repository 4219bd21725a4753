"""The headings under which --help lists a command's options."""

import click

_HEADINGS = {
    "Scenarios and periods": "loads profile storage ramp",
    "Uncertainty": "areas epsilon distribution uncertainty certain",
    "Risk": "delta joint measure hold-out rare",
    "Generators and equipment": "dispatch saturate enforce-q-limits participation "
    "distributed-slack dc-lines dc-control current-ratings",
    "Outages": "branches generators outages rating rating-factor voltage-band",
    "Limits to lift": "ignore-v-limits ignore-p-limits ignore-q-limits ignore-flow-limits",
    "Method": "engine uq degree basis per-input cutoff truncate safeguard method update "
    "multipliers max-rounds",
    "Sampling and checks": "samples seed check validate",
    "Parallel work": "workers scheduler",
    "Output": "top out json help",
}


class GroupedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = {flag: option for option in self.get_params(ctx) for flag in option.opts}
        for heading, names in _HEADINGS.items():
            own = [options[flag] for name in names.split() if (flag := f"--{name}") in options]
            if rows := [row for option in own if (row := option.get_help_record(ctx))]:
                with formatter.section(heading):
                    formatter.write_dl(rows)
